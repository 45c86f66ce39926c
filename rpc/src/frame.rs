//! A frame: the length of its body and the number of its call, each in 32 bits, and the body.

use std::io::Read;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

/// The longest body.
pub const MOST_FRAME_BYTES: usize = 16 << 20;
const HEAD_BYTES: usize = 8;

pub struct Frame {
    pub call: u32,
    body: Vec<u8>,
}

pub fn encode(call: u32, message: &impl Serialize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(64);
    bytes.resize(HEAD_BYTES, 0);
    let mut bytes = postcard::to_extend(message, bytes).expect("a message can be encoded");
    let length = bytes.len() - HEAD_BYTES;
    if length > MOST_FRAME_BYTES {
        return Err(Error::Oversized(length));
    }
    bytes[..4].copy_from_slice(&(length as u32).to_le_bytes());
    bytes[4..HEAD_BYTES].copy_from_slice(&call.to_le_bytes());
    Ok(bytes)
}

impl Frame {
    pub fn read(stream: &mut impl Read) -> Result<Self, Error> {
        let mut head = [[0; 4]; 2];
        stream.read_exact(head.as_flattened_mut())?;
        let [length, call] = head.map(u32::from_le_bytes);
        if length as usize > MOST_FRAME_BYTES {
            return Err(Error::Oversized(length as usize));
        }
        // Memory follows the bytes that have come, not those that were announced.
        let mut body = Vec::with_capacity(length.min(4096) as usize);
        stream.take(length.into()).read_to_end(&mut body)?;
        (body.len() == length as usize).then_some(Self { call, body }).ok_or(Error::Closed)
    }

    pub fn decode<Message: DeserializeOwned>(&self) -> Result<Message, Error> {
        match postcard::take_from_bytes(&self.body) {
            Ok((message, [])) => Ok(message),
            _ => Err(Error::Garbled),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Message = (String, Vec<u32>);

    #[test]
    fn a_cut_frame_is_never_a_message() {
        let message = ("name".to_owned(), vec![1, 300, 70_000]);
        let bytes = encode(7, &message).unwrap();
        let frame = Frame::read(&mut &bytes[..]).unwrap();
        assert_eq!((frame.call, frame.decode::<Message>().unwrap()), (7, message));
        for length in 0..bytes.len() {
            assert!(matches!(Frame::read(&mut &bytes[..length]), Err(Error::Closed)));
        }
    }

    #[test]
    fn the_limit_holds_in_both_directions() {
        assert!(matches!(encode(0, &"x".repeat(MOST_FRAME_BYTES)), Err(Error::Oversized(_))));
        assert!(matches!(Frame::read(&mut &[0xff; 8][..]), Err(Error::Oversized(_))));
    }

    #[test]
    fn random_bodies_yield_no_more_than_they_hold() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        for _ in 0..100_000 {
            let most = [3, 255][random.usize(..2)];
            let body: Vec<u8> = (0..random.usize(..12)).map(|_| random.u8(..=most)).collect();
            let length = body.len();
            if let Ok((text, numbers)) = (Frame { call: 0, body }).decode::<Message>() {
                assert!(text.len() + numbers.len() + 2 <= length);
                accepted += 1;
            }
        }
        assert!(accepted > 0);
    }
}
