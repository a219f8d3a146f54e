//! The messages, clients and servers generated from `proto/probewise/v1`.

mod codec;

pub use generated::*;

/// The encoded descriptors that gRPC reflection serves.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

#[allow(dead_code, clippy::all)]
mod generated {
    use super::codec::Codec;

    tonic::include_proto!("probewise.v1");
}
