//! How messages are put on the wire.

use std::marker::PhantomData;

use prost::Message;
use tonic::codec::BufferSettings;
use tonic_prost::{ProstDecoder, ProstEncoder};

/// Prost, with buffers that start small. Tonic's take 16 KiB for each stream, and most messages are under 200 bytes.
pub struct Codec<T, U>(PhantomData<(T, U)>);

/// Each stream has two, and thousands of agents are idle. tonic's own 8 KiB would be most of their memory.
const FIRST_BUFFER: usize = 1_024;
/// Tonic's own: how much is gathered before it is sent.
const BATCH: usize = 32 * 1_024;

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = ProstDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::new(FIRST_BUFFER, BATCH))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::new(FIRST_BUFFER, BATCH))
    }
}
