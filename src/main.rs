fn main() -> std::process::ExitCode {
    payoutd::main()
}
