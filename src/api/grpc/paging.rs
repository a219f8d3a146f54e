//! Keeps replies within what gRPC clients accept by default.

use prost::Message;

use crate::protocol::GetIncidentResponse;

/// 4 MiB, less room for a page token.
const REPLY_BYTES: usize = (4 << 20) - 1_024;
/// A field's tag and length.
const FRAMING: usize = 6;

/// The first `size` of `items`, or fewer if they are large, and whether any were left out.
pub fn page<T: Message>(items: impl ExactSizeIterator<Item = T>, size: usize) -> (Vec<T>, bool) {
    within(REPLY_BYTES, items, size)
}

/// A page of a report's readings from `first`, or without that as many as can be made to fit.
pub fn fit(mut report: GetIncidentResponse, first: Option<u32>) -> GetIncidentResponse {
    if first.is_none() && report.encoded_len() > REPLY_BYTES {
        let telling = report.readings.len().saturating_sub(1);
        let plain = report.readings[..telling].iter_mut().filter(|reading| reading.ruled_out.is_empty());
        plain.for_each(|reading| reading.ranking.clear());
    }
    let readings = std::mem::take(&mut report.readings).into_iter().skip(first.unwrap_or(0) as usize);
    (report.readings, report.more_readings) =
        within(REPLY_BYTES.saturating_sub(report.encoded_len()), readings, usize::MAX);
    report
}

/// There is always one item, if any is offered, so that paging gets on.
fn within<T: Message>(bytes: usize, items: impl ExactSizeIterator<Item = T>, size: usize) -> (Vec<T>, bool) {
    let offered = items.len();
    let mut used = 0;
    let fits = |item: &T| {
        let is_first = used == 0;
        used += item.encoded_len() + FRAMING;
        is_first || used <= bytes
    };
    let page: Vec<T> = items.take(size).take_while(fits).collect();
    let more = page.len() < offered;
    (page, more)
}
