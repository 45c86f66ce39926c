//! A frame: four words of 32 bits (the length of its body, its call, its kind, an argument), and the body.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// The longest body, and so the longest request or reply.
pub const MOST_FRAME_BYTES: usize = 16 << 20;
/// A longer item of a stream goes in several frames.
pub const PART_BYTES: usize = 4 << 20;
pub const HEAD_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Begins a call. Its argument is the milliseconds that the caller will wait, or zero.
    Request,
    /// Ends a call.
    Reply,
    /// An item of a stream, or its last part.
    Item,
    /// An earlier part.
    Part,
    /// The caller has no more items.
    End,
    /// The peer may send as many more bytes as the argument says.
    Credit,
    /// The caller has given up.
    Cancel,
    Ping,
    Pong,
}

const KINDS: [Kind; 9] = {
    use Kind::*;
    [Request, Reply, Item, Part, End, Credit, Cancel, Ping, Pong]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub call: u32,
    pub kind: Kind,
    pub argument: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Frame {
    pub head: Head,
    pub body: Vec<u8>,
}

/// Makes frames of bytes, however those are cut.
#[derive(Default)]
pub struct Parser {
    head: [[u8; 4]; 4],
    head_bytes: usize,
    /// The frame whose body is still coming, and the length of that.
    open: Option<(Frame, usize)>,
}

/// The bytes of a message.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, Vec::with_capacity(64)).expect("a message can be encoded")
}

/// The message that is all of `bytes`.
pub fn decode<Message: DeserializeOwned>(bytes: &[u8]) -> Result<Message, Error> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Ok(message),
        _ => Err(Error::Garbled),
    }
}

pub fn check_length(length: usize) -> Result<(), Error> {
    (length <= MOST_FRAME_BYTES).then_some(()).ok_or(Error::Oversized(length))
}

impl Head {
    pub fn new(call: u32, kind: Kind) -> Self {
        Self { call, kind, argument: 0 }
    }

    pub fn encode(self, length: usize) -> [[u8; 4]; 4] {
        [length as u32, self.call, self.kind as u32, self.argument].map(u32::to_le_bytes)
    }
}

impl Parser {
    /// Whether it has a part of a frame.
    pub fn is_midway(&self) -> bool {
        self.head_bytes > 0
    }

    /// Adds the frames that `bytes` complete. It must not be fed after an error.
    pub fn feed(&mut self, mut bytes: &[u8], frames: &mut Vec<Frame>) -> Result<(), Error> {
        while !bytes.is_empty() {
            let taken;
            if let Some((frame, length)) = &mut self.open {
                (taken, bytes) = bytes.split_at(bytes.len().min(*length - frame.body.len()));
                frame.body.extend_from_slice(taken);
            } else {
                (taken, bytes) = bytes.split_at(bytes.len().min(HEAD_BYTES - self.head_bytes));
                self.head.as_flattened_mut()[self.head_bytes..][..taken.len()]
                    .copy_from_slice(taken);
                self.head_bytes += taken.len();
                self.open = self.begin()?;
            }
            if let Some((frame, _)) = self.open.take_if(|(frame, all)| frame.body.len() == *all) {
                frames.push(frame);
                self.head_bytes = 0;
            }
        }
        Ok(())
    }

    fn begin(&self) -> Result<Option<(Frame, usize)>, Error> {
        let [length, call, kind, argument] = self.head.map(u32::from_le_bytes);
        let length = length as usize;
        if self.head_bytes >= size_of::<u32>() {
            check_length(length)?;
        }
        if self.head_bytes < HEAD_BYTES {
            return Ok(None);
        }
        let kind = *KINDS.get(kind as usize).ok_or(Error::Garbled)?;
        if length > 0 && !matches!(kind, Kind::Request | Kind::Reply | Kind::Item | Kind::Part) {
            return Err(Error::Garbled);
        }
        // Only the bytes that come touch it.
        let body = Vec::with_capacity(length.min(PART_BYTES));
        Ok(Some((Frame { head: Head { call, kind, argument }, body }, length)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_of(frames: &[Frame]) -> Vec<u8> {
        let one = |frame: &Frame| {
            [frame.head.encode(frame.body.len()).as_flattened(), &frame.body].concat()
        };
        frames.iter().flat_map(one).collect()
    }

    fn random_frame(random: &mut fastrand::Rng) -> Frame {
        let kind = KINDS[random.usize(..KINDS.len())];
        let length = if kind as u32 <= Kind::Part as u32 { random.usize(..40) } else { 0 };
        let head = Head { call: random.u32(..), kind, argument: random.u32(..) };
        Frame { head, body: (0..length).map(|_| random.u8(..)).collect() }
    }

    /// The frames, and whether the bytes end between two, or else the error.
    fn parse(bytes: &[u8], mut cut: impl FnMut() -> usize) -> (Vec<Frame>, Result<bool, Error>) {
        let (mut parser, mut frames, mut rest) = (Parser::default(), Vec::new(), bytes);
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(cut().min(rest.len()));
            if let Err(error) = parser.feed(piece, &mut frames) {
                return (frames, Err(error));
            }
        }
        (frames, Ok(!parser.is_midway()))
    }

    #[test]
    fn a_cut_frame_is_never_a_frame() {
        let frame = Frame { head: Head::new(7, Kind::Item), body: b"a page".to_vec() };
        let bytes = bytes_of(std::slice::from_ref(&frame));
        assert_eq!(parse(&bytes, || 1), (vec![frame], Ok(true)));
        (1..bytes.len())
            .for_each(|end| assert_eq!(parse(&bytes[..end], || 5), (vec![], Ok(false))));
    }

    #[test]
    fn an_oversized_frame_is_refused_by_its_first_word() {
        let length = MOST_FRAME_BYTES + 1;
        assert_eq!(parse(&(length as u32).to_le_bytes(), || 1).1, Err(Error::Oversized(length)));
    }

    /// `PAGEWELL_FUZZ_ROUNDS` makes it run for longer.
    #[test]
    fn fuzzed_bytes_yield_only_the_frames_that_they_spell_however_they_are_cut() {
        let rounds =
            std::env::var("PAGEWELL_FUZZ_ROUNDS").map_or(100_000, |text| text.parse().unwrap());
        let mut outcomes = [0; 3];
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            let sent: Vec<_> = (0..random.usize(1..6)).map(|_| random_frame(&mut random)).collect();
            let (mut bytes, changes) = (bytes_of(&sent), random.usize(..4));
            for _ in 0..changes {
                let at = random.usize(..bytes.len());
                match random.u8(..4) {
                    0 => bytes[at] = random.u8(..),
                    1 => bytes[at] ^= 1 << random.u8(..8),
                    2 => bytes.insert(at, random.u8(..3)),
                    _ => _ = bytes.remove(at),
                }
            }
            let whole = parse(&bytes, || usize::MAX);
            assert_eq!(whole, parse(&bytes, || random.usize(1..20)), "seed {seed}");
            let (frames, end) = whole;
            let spelled = bytes_of(&frames);
            assert!(bytes.starts_with(&spelled), "seed {seed}");
            assert_eq!(end == Ok(true), spelled == bytes, "seed {seed}");
            assert!(changes > 0 || frames == sent, "seed {seed}");
            outcomes[end.map_or(2, usize::from)] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > rounds / 50), "{outcomes:?}");
    }

    #[test]
    fn random_bodies_yield_no_more_than_they_hold() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        for _ in 0..100_000 {
            let most = [3, 255][random.usize(..2)];
            let body: Vec<u8> = (0..random.usize(..12)).map(|_| random.u8(..=most)).collect();
            if let Ok((text, numbers)) = decode::<(String, Vec<u32>)>(&body) {
                assert!(text.len() + numbers.len() + 2 <= body.len());
                accepted += 1;
            }
        }
        assert!(accepted > 0);
    }
}
