//! The messages, clients and servers generated from `proto/probewise/v1`.

pub mod client;
mod codec;

pub use generated::*;

/// The encoded descriptors that gRPC reflection serves.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

#[allow(dead_code, clippy::all)]
mod generated {
    use super::codec::Codec;

    tonic::include_proto!("probewise.v1");
}

const QUALIFIERS: [(Qualifier, crate::model::Qualifier); 6] = [
    (Qualifier::OwnFault, crate::model::Qualifier::OwnFault),
    (Qualifier::RateLimited, crate::model::Qualifier::RateLimited),
    (Qualifier::Cached, crate::model::Qualifier::Cached),
    (Qualifier::HostBusy, crate::model::Qualifier::HostBusy),
    (Qualifier::Redirected, crate::model::Qualifier::Redirected),
    (Qualifier::OnlyPresent, crate::model::Qualifier::OnlyPresent),
];

/// `None` for a number that this version does not know.
pub fn qualifier_of(number: i32) -> Option<crate::model::Qualifier> {
    QUALIFIERS.into_iter().find(|(sent, _)| i32::from(*sent) == number).map(|(_, own)| own)
}

pub fn qualifier_number(qualifier: Option<crate::model::Qualifier>) -> i32 {
    QUALIFIERS.into_iter().find(|(_, own)| Some(*own) == qualifier).map_or(0, |(sent, _)| sent.into())
}
