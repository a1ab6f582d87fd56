//! The program. Its code is a library so that the fuzz targets can reach its parsers.

fn main() -> std::process::ExitCode {
    routewarden::main()
}
