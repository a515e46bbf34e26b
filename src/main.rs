fn main() -> std::process::ExitCode {
    regenfs::main()
}
