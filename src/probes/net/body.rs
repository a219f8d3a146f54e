//! The body of an HTTP answer, as the text that a browser would show.

use std::error::Error;
use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use crate::common::text;

/// The most that is kept, before and after unpacking. A large page of metrics fits.
pub const MAX_BODY: usize = 8 << 20;
/// An error page is short, and comes right behind its headers.
const PEEK: (usize, Duration) = (4 << 10, Duration::from_millis(250));
pub(super) const BROKE_OFF: &str = "the answer broke off";

pub struct Body {
    incoming: BoxStream<'static, Result<Bytes, Failure>>,
    packing: String,
    charset: &'static Encoding,
    bytes: Vec<u8>,
    has_ended: bool,
    broke: Option<Failure>,
}

/// As much of a body as has come.
pub struct Text {
    pub text: String,
    pub is_whole: bool,
    /// No more will be read.
    pub is_full: bool,
}

impl Body {
    pub(super) fn of_response(incoming: Incoming, headers: &HeaderMap, connection: AbortOnDropHandle<()>) -> Self {
        let parts = incoming.into_data_stream().map(move |part| {
            let _open_while_it_is_read = &connection;
            part.map_err(|error| blame(&error))
        });
        Self::new(parts.boxed(), headers)
    }

    pub fn new(incoming: BoxStream<'static, Result<Bytes, Failure>>, headers: &HeaderMap) -> Self {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("").to_lowercase();
        let kind = header(CONTENT_TYPE);
        let label = kind.split(';').find_map(|part| part.trim().strip_prefix("charset="));
        let charset = label.and_then(|label| Encoding::for_label_no_replacement(label.trim_matches('"').as_bytes()));
        Self {
            incoming,
            packing: header(CONTENT_ENCODING)
                + header(TRANSFER_ENCODING).trim_end_matches("chunked").trim_end_matches([',', ' ']),
            charset: charset.unwrap_or(UTF_8),
            bytes: Vec::new(),
            has_ended: false,
            broke: None,
        }
    }

    /// Reads to the end, or until `limit` bytes have come.
    pub async fn fill(&mut self, limit: usize) -> Result<(), Failure> {
        while !self.has_ended && self.bytes.len() <= limit {
            self.read_once().await?;
        }
        Ok(())
    }

    /// Waits for more of the body or its end, and then for up to `gather` for still more.
    pub async fn more(&mut self, gather: Duration) -> Result<(), Failure> {
        self.read_once().await?;
        tokio::time::timeout(gather, self.fill(MAX_BODY)).await.unwrap_or(Ok(()))
    }

    /// The start of the body, or as much of it as comes quickly.
    pub(super) async fn peek(&mut self, patience: Duration) -> String {
        let _ = tokio::time::timeout(patience.min(PEEK.1), self.fill(PEEK.0)).await;
        self.text().map(|seen| seen.text).unwrap_or_default()
    }

    /// What has come, as it came.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Reads to the end, and keeps only the start.
    pub async fn drain(&mut self, kept: usize) -> Result<(), Failure> {
        while !self.has_ended {
            self.read_once().await?;
            self.bytes.truncate(kept);
        }
        Ok(())
    }

    pub fn text(&self) -> Result<Text, Failure> {
        let (bytes, unpacked) = self.unpack();
        let is_full = self.bytes.len().max(bytes.len()) > MAX_BODY;
        if let Err(error) = unpacked
            && self.has_ended
        {
            return Err(format!("cannot unpack a body with the encoding `{}`: {error}", self.packing).into());
        }
        // Servers often declare Latin-1 for what is UTF-8, and hardly any other text is valid as that.
        let is_utf8 = std::str::from_utf8(&bytes).err().is_none_or(|error| error.error_len().is_none());
        let charset = if is_utf8 && self.charset.is_single_byte() { UTF_8 } else { self.charset };
        Ok(Text { text: charset.decode(&bytes).0.into_owned(), is_whole: self.has_ended && !is_full, is_full })
    }

    async fn read_once(&mut self) -> Result<(), Failure> {
        if !self.has_ended && self.broke.is_none() {
            match self.incoming.next().await {
                Some(Ok(part)) => self.bytes.extend(part),
                Some(Err(failure)) => self.broke = Some(failure),
                None => self.has_ended = true,
            }
        }
        self.broke.clone().map_or(Ok(()), Err)
    }

    /// What can be unpacked so far, and why no more.
    fn unpack(&self) -> (Vec<u8>, io::Result<usize>) {
        let packed = &self.bytes[..];
        let mut bytes = Vec::new();
        let has_zlib_header =
            matches!(*packed, [a, b, ..] if a & 15 == 8 && u16::from_be_bytes([a, b]).is_multiple_of(31));
        let reader: io::Result<Box<dyn Read>> = match self.packing.trim() {
            _ if packed.is_empty() => Ok(Box::new(packed)),
            "gzip" | "x-gzip" => Ok(Box::new(MultiGzDecoder::new(packed))),
            "deflate" if has_zlib_header => Ok(Box::new(ZlibDecoder::new(packed))),
            "deflate" => Ok(Box::new(DeflateDecoder::new(packed))),
            "br" => Ok(Box::new(brotli_decompressor::Decompressor::new(packed, 4_096))),
            "zstd" => {
                ruzstd::decoding::StreamingDecoder::new(packed).map(|own| Box::new(own) as _).map_err(io::Error::other)
            }
            // Some servers put the character set here.
            name if ["", "identity", "none"].contains(&name) || Encoding::for_label(name.as_bytes()).is_some() => {
                Ok(Box::new(packed))
            }
            _ => Err(io::Error::other("only gzip, deflate, br and zstd are known")),
        };
        let unpacked = reader.and_then(|reader| reader.take(MAX_BODY as u64 + 1).read_to_end(&mut bytes));
        (bytes, unpacked)
    }
}

/// A body that is cut short is the target's doing. One whose framing we cannot follow may be ours.
fn blame(error: &hyper::Error) -> Failure {
    match error.source().and_then(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind) {
        Some(ErrorKind::InvalidData | ErrorKind::InvalidInput) => {
            Failure::Ours(format!("cannot understand the answer: {}", text::causes(error)))
        }
        _ => Failure::Refused(BROKE_OFF.to_owned()),
    }
}
