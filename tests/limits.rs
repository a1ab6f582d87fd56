//! Input past a limit is refused with its cause, by a program that may take only so much memory.
#![allow(clippy::unwrap_used)]

mod common;

use std::process::Command;

use common::*;

/// Runs `check` on a file that is given after `option`, with 1 GiB of address space.
fn capped(option: &str, content: Vec<u8>) -> Outcome {
    let scratch = Scratch::new();
    let script = format!("ulimit -v 1048576; exec \"$0\" check {option} \"$1\" /dev/null");
    let arguments = ["-c", &script, env!("CARGO_BIN_EXE_routewarden"), &scratch.file("input", content)];
    let output = Command::new("sh").args(arguments).output().unwrap();
    Outcome {
        code: output.status.code(),
        stdout: String::new(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// A small file that unpacks to `head` and then 4 GiB of `unit`.
fn bomb(head: &str, unit: &str) -> Vec<u8> {
    let member = gzip(unit.repeat((4 << 20) / unit.len()).as_bytes());
    [gzip(head.as_bytes()), member.repeat(1024)].concat()
}

#[test]
fn endless_json_is_refused() {
    for (head, unit) in
        [("{\"roas\": [{\"ta\": \"", "a"), ("{\"other\": ", "["), ("{\"aspas\": [{\"providers\": [", "1,")]
    {
        capped("--vrps", bomb(head, unit)).assert_refused(&["64 MiB of JSON"]);
    }
}

#[test]
fn endless_vrps_are_refused() {
    capped("--vrps", bomb("asn,prefix\n", "1,::/0\n")).assert_refused(&["10000000 VRPs"]);
    capped("--vrps", bomb("{\"roas\": [", "{\"asn\":1,\"prefix\":\"::/0\"},"))
        .assert_refused(&["10000000 VRPs"]);
}

#[test]
fn an_endless_line_or_document_is_refused() {
    capped("", bomb("10.0.0.0/8", " 1")).assert_refused(&["longer than 1 MiB"]);
    for option in ["--path-end", "--slurm"] {
        capped(option, bomb("", " ")).assert_refused(&["larger than 64 MiB"]);
    }
}

#[test]
fn deep_nesting_is_refused() {
    capped("--path-end", format!("path_end = {}", "[".repeat(100_000)).into()).assert_refused(&["line 1"]);
    capped("--path-end", format!("{{\"path_end\": {}", "[".repeat(100_000)).into())
        .assert_refused(&["line 1"]);
}

#[test]
fn an_mrt_record_of_4_gib_is_refused() {
    capped("", vec![0, 0, 0, 0, 0, 13, 0, 2, 255, 255, 255, 255]).assert_refused(&["MRT record 1"]);
}

#[test]
fn xz_that_asks_for_a_huge_dictionary_is_refused() {
    let mut file = xz(b"10.0.0.0/8 1\n");
    // The block header follows the stream's, and ends in its checksum.
    file[16] = 38;
    let mut checksum = flate2::Crc::new();
    checksum.update(&file[12..20]);
    file[20..24].copy_from_slice(&checksum.sum().to_le_bytes());
    capped("", file).assert_refused(&["memory limit"]);
}
