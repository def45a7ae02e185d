fn main() {
    // The migrations are compiled in, so a new one must cause a rebuild.
    println!("cargo::rerun-if-changed=migrations");
}
