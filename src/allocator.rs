//! Two settings of glibc's allocator, which has no safe interface.
//!
//! By default it keeps each freed table of VRPs for the thread that built it. With two full feeds
//! that is 60 MB.

/// Call it before there is a second thread.
#[allow(unsafe_code)]
pub fn give_back_freed_tables() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 1 << 20)] {
        // SAFETY: it takes two numbers, and no other thread is allocating.
        unsafe { libc::mallopt(setting, value) };
    }
}
