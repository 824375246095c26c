fn main() -> Result<(), Box<dyn std::error::Error>> {
    const API: &str = "tailrace/v1/ingest.proto";
    println!("cargo:rerun-if-changed={API}");
    tonic_prost_build::configure().bytes(".").compile_fds(protox::compile([API], ["."])?)?;
    Ok(())
}
