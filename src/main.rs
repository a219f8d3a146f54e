//! The `probewise` binary.

/// Records are made on one thread and freed on another, which the system allocator does slowly and
/// pays for in memory that it never gives back.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    probewise::run()
}
