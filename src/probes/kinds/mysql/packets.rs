//! MySQL's packets, and its answers to a query.

use mysql_common::io::{ParseBuf, ReadMysqlExt};
use mysql_common::proto::MySerialize;

use crate::probes::kinds::login::Reply;
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;

/// The first bytes of the server's packets.
pub const OK: u8 = 0x00;
pub const END_OR_SWITCH: u8 = 0xfe;
pub const ERROR: u8 = 0xff;
const NULL_OR_FILE: u8 = 0xfb;
/// Those of the client's.
const QUIT: u8 = 0x01;
const QUERY: u8 = 0x03;
/// A packet that begins like an end is a row if it is longer than this.
const LONGEST_END: usize = 8;

pub struct Packets {
    pub wire: Wire,
    /// The number of the next packet, in either direction.
    pub sequence: u8,
}

/// An error that the server reports.
pub struct Complaint {
    pub code: u16,
    pub message: String,
}

/// `payload` with its length and number.
pub fn framed(sequence: u8, payload: &[u8]) -> Vec<u8> {
    let [low, middle, high, _] = (payload.len() as u32).to_le_bytes();
    [&[low, middle, high, sequence], payload].concat()
}

pub fn serialized(message: &impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.serialize(&mut bytes);
    bytes
}

impl Packets {
    pub async fn send(&mut self, payload: &[u8]) -> Result<(), Failure> {
        self.wire.send(&framed(self.sequence, payload)).await?;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(())
    }

    pub async fn receive(&mut self) -> Result<Vec<u8>, Failure> {
        let [low, middle, high, sequence] = self.wire.array().await?;
        self.sequence = sequence.wrapping_add(1);
        self.wire.bytes(u32::from_le_bytes([low, middle, high, 0]) as usize).await
    }

    pub fn quit(&mut self) {
        self.wire.send_last(&framed(0, &[QUIT]));
    }

    /// Gives the first value of the first row.
    pub async fn ask(&mut self, query: &str) -> Result<Reply, Failure> {
        self.sequence = 0;
        self.send(&[&[QUERY], query.as_bytes()].concat()).await?;
        let head = self.receive().await?;
        match head.first() {
            Some(&OK) => return Ok(Reply::Fine(None)),
            Some(&ERROR) => return Ok(Reply::Failed(Complaint::of(&head).message)),
            Some(&NULL_OR_FILE) => return Err("the query asks for a file, and none is sent".to_owned().into()),
            _ => {}
        }
        // The columns come first and then the rows, each followed by an end.
        let mut are_rows = false;
        let mut first = None;
        loop {
            let packet = self.receive().await?;
            match packet.first() {
                Some(&ERROR) => return Ok(Reply::Failed(Complaint::of(&packet).message)),
                Some(&END_OR_SWITCH) if packet.len() <= LONGEST_END && are_rows => {
                    return Ok(Reply::Fine(first.flatten()));
                }
                Some(&END_OR_SWITCH) if packet.len() <= LONGEST_END => are_rows = true,
                _ if are_rows => _ = first.get_or_insert_with(|| first_value(&packet)),
                _ => {}
            }
        }
    }
}

fn first_value(row: &[u8]) -> Option<String> {
    let mut rest = ParseBuf(row);
    let length = rest.read_lenenc_int().ok().filter(|_| row.first() != Some(&NULL_OR_FILE))?;
    Some(String::from_utf8_lossy(rest.0.get(..usize::try_from(length).ok()?)?).into_owned())
}

impl Complaint {
    /// After its first byte come a code, perhaps `#` and five letters of SQL's own code, and the message.
    pub fn of(packet: &[u8]) -> Self {
        let (code, rest) = packet.get(1..).and_then(<[u8]>::split_first_chunk).unwrap_or((&[0, 0], &[]));
        let message = rest.strip_prefix(b"#").and_then(|rest| rest.get(5..)).unwrap_or(rest);
        Self { code: u16::from_le_bytes(*code), message: String::from_utf8_lossy(message).into_owned() }
    }
}
