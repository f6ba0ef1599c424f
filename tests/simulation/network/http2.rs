//! As much HTTP/2 as the nodes need. A call's number is in its body, so no header is decoded.

use std::collections::BTreeMap;

use super::wire::leading_number;
use crate::trace::Fate;

pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
/// The first flag is both END_STREAM and ACK.
const END: u8 = 1;
const END_HEADERS: u8 = 4;
const LARGEST_FRAME: usize = 1 << 14;
pub(super) const MAX_STREAMS: u8 = 100;
/// That limit on streams, and a window that no world fills.
const SERVER_SETTINGS: [u8; 12] = [0, 3, 0, 0, 0, MAX_STREAMS, 0, 4, 0x40, 0, 0, 0];

#[derive(Default)]
pub(super) struct Session {
    /// By stream, the calls whose bodies have begun.
    uploads: BTreeMap<u32, usize>,
    /// By attempt, the streams that wait for the end of a reply.
    pub(super) open: BTreeMap<usize, u32>,
}

pub(super) enum Sent {
    Call {
        call: usize,
        stream: u32,
    },
    /// A frame that the node answers with these bytes, without a slot.
    Control(Vec<u8>),
}

impl Session {
    /// Takes whole frames from `outbox` until one needs an answer.
    pub(super) fn next(&mut self, outbox: &mut Vec<u8>) -> Option<Sent> {
        loop {
            let &[a, b, c, kind, flags, ref stream @ ..] = outbox.first_chunk::<9>()?;
            let (length, stream) =
                (u32::from_be_bytes([0, a, b, c]) as usize, u32::from_be_bytes(*stream));
            let payload = outbox.get(9..9 + length)?.to_vec();
            outbox.drain(..9 + length);
            match (kind, flags & END != 0) {
                (DATA, is_last) => {
                    let call = *self.uploads.entry(stream).or_insert(leading_number(&payload));
                    if is_last {
                        self.uploads.remove(&stream);
                        return Some(Sent::Call { call, stream });
                    }
                }
                (RST_STREAM, _) => self.open.retain(|_, open| *open != stream),
                (SETTINGS, false) => return Some(Sent::Control(greeting())),
                (PING, false) => return Some(Sent::Control(frame(PING, END, 0, &payload))),
                _ => {}
            }
        }
    }

    /// What a node sends for an attempt, unless the client has reset its stream.
    pub(super) fn reply(&self, attempt: usize, fate: Fate, length: usize) -> Option<Vec<u8>> {
        let stream = *self.open.get(&attempt)?;
        // HPACK's static table has 200 and 500, and the names `:status` and `retry-after`.
        let (head, length): (&[u8], _) = match fate {
            Fate::Lost | Fate::Shed => return None,
            Fate::ServerError => (b"\x8e", 0),
            Fate::Busy => (b"\x08\x03503\x0f\x26\x011", 0),
            Fate::Served => (b"\x88", length),
            Fate::Stalled => (b"\x88", length / 2),
        };
        let mut bytes = frame(HEADERS, END_HEADERS, stream, head);
        for piece in vec![b' '; length].chunks(LARGEST_FRAME) {
            bytes.extend(frame(DATA, 0, stream, piece));
        }
        if fate != Fate::Stalled {
            bytes.extend(frame(DATA, END, stream, b""));
        }
        Some(bytes)
    }
}

fn greeting() -> Vec<u8> {
    let window = frame(WINDOW_UPDATE, 0, 0, &[0x40, 0, 0, 0]);
    [frame(SETTINGS, 0, 0, &SERVER_SETTINGS), window, frame(SETTINGS, END, 0, b"")].concat()
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}
