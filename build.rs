//! Generates the gRPC code. `protox` parses the proto files, so no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;
use protox::prost_reflect::prost_types::FileDescriptorSet;

const RELEASED: &str = "tests/data/released/protocol.binpb";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed={RELEASED}");
    let files = ["agent", "incident", "inventory"].map(|name| format!("probewise/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().btree_map(".").codec_path("super::Codec").compile_fds(descriptors)?;

    let released = FileDescriptorSet::decode(&*fs::read(RELEASED)?)?;
    fs::create_dir_all(out.join("released"))?;
    tonic_prost_build::configure().btree_map(".").out_dir(out.join("released")).compile_fds(released)?;
    Ok(())
}
