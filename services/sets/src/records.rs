//! How records lie in a page: each after its length, with gaps allowed between them.

/// A first byte below this is the length. This one is followed by the length in 16 bits.
const MEDIUM: u8 = 0xfc;
/// The same in 64 bits.
const LONG: u8 = 0xfd;
/// A gap, whose remaining length follows in 32 bits.
const GAP: u8 = 0xfe;
/// A gap of this one byte.
pub const FILLER: u8 = 0xff;
const GAP_HEAD_BYTES: usize = 5;
/// The most that stands before a record.
pub const MOST_HEAD_BYTES: usize = 9;

#[inline(always)]
pub fn head_bytes(length: usize) -> usize {
    match length {
        ..0xfc => 1,
        0xfc..0x1_0000 => 3,
        _ => MOST_HEAD_BYTES,
    }
}

/// The length of the record that is `pieces` one after the other, and what it takes in a page.
#[inline(always)]
pub fn measure(pieces: &[&[u8]]) -> (usize, usize) {
    let length = pieces.iter().map(|piece| piece.len()).sum();
    (length, head_bytes(length) + length)
}

/// Returns what follows the head.
#[inline(always)]
pub fn put_head(into: &mut [u8], length: usize) -> &mut [u8] {
    let (head, rest) = into.split_at_mut(head_bytes(length));
    match head {
        [only] => *only = length as u8,
        [first, rest @ ..] => {
            *first = if rest.len() == 2 { MEDIUM } else { LONG };
            rest.copy_from_slice(&(length as u64).to_le_bytes()[..rest.len()]);
        }
        [] => unreachable!("a head has a byte"),
    }
    rest
}

/// Writes the record that is `pieces`, which have `length` between them.
#[inline(always)]
pub fn put(into: &mut [u8], length: usize, pieces: &[&[u8]]) {
    let mut rest = put_head(into, length);
    for piece in pieces {
        let own;
        (own, rest) = rest.split_at_mut(piece.len());
        copy(own, piece);
    }
}

/// Has readers pass over all of `gap`.
pub fn put_gap(gap: &mut [u8]) {
    match gap.len().checked_sub(GAP_HEAD_BYTES) {
        None => gap.fill(FILLER),
        Some(rest) => {
            gap[0] = GAP;
            gap[1..GAP_HEAD_BYTES].copy_from_slice(&(rest as u32).to_le_bytes());
        }
    }
}

/// Takes the next record off `bytes`.
#[inline(always)]
pub fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = match bytes.split_first()? {
        (&short @ ..MEDIUM, rest) => (short.into(), rest),
        _ => long_head(bytes)?,
    };
    let record;
    (record, *bytes) = rest.split_at(length);
    Some(record)
}

fn long_head(mut bytes: &[u8]) -> Option<(usize, &[u8])> {
    fn number<const N: usize>(bytes: &[u8]) -> (usize, &[u8]) {
        let mut word = [0; 8];
        word[..N].copy_from_slice(&bytes[..N]);
        (u64::from_le_bytes(word) as usize, &bytes[N..])
    }
    loop {
        bytes = match bytes.split_first()? {
            (&MEDIUM, rest) => return Some(number::<2>(rest)),
            (&LONG, rest) => return Some(number::<8>(rest)),
            (&GAP, rest) => &rest[4 + number::<4>(rest).0..],
            (&FILLER, rest) => rest,
            (&short, rest) => return Some((short.into(), rest)),
        }
    }
}

/// Where four words start that cover a length from 4 to 16, so that it takes no branch.
#[inline(always)]
fn quarters(length: usize) -> [usize; 4] {
    let inner = length / 8 * 4;
    [0, inner, length - 4 - inner, length - 4]
}

/// Those words, if `bytes` has such a length.
#[inline(always)]
#[allow(unsafe_code)]
pub fn short_words(bytes: &[u8]) -> Option<[u32; 4]> {
    // SAFETY: each lies within the length.
    let word = |at| unsafe { bytes.as_ptr().add(at).cast::<u32>().read_unaligned() };
    (4..=16).contains(&bytes.len()).then(|| {
        let [a, b, c, d] = quarters(bytes.len());
        [word(a), word(b), word(c), word(d)]
    })
}

/// `copy_from_slice` without a call for the lengths that keys usually have.
#[inline(always)]
pub fn copy(into: &mut [u8], from: &[u8]) {
    #[inline(always)]
    fn ends<const N: usize>(into: &mut [u8], from: &[u8]) {
        let last = from.len() - N;
        into[..N].copy_from_slice(&from[..N]);
        into[last..from.len()].copy_from_slice(&from[last..]);
    }
    match from.len() {
        8..=16 => ends::<8>(into, from),
        4..8 => ends::<4>(into, from),
        17..=32 => ends::<16>(into, from),
        _ => into.copy_from_slice(from),
    }
}

/// The same for lengths that differ from one call to the next.
#[inline(always)]
pub fn copy_key(into: &mut [u8], from: &[u8]) {
    let Some(words) = short_words(from) else { return copy(into, from) };
    for (at, word) in quarters(from.len()).into_iter().zip(words) {
        into[at..at + 4].copy_from_slice(&word.to_ne_bytes());
    }
}

/// `==` without a call for those lengths.
#[inline(always)]
pub fn equal(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len()
        && match (short_words(one), short_words(other)) {
            (Some(a), Some(b)) => {
                (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
            }
            _ => one == other,
        }
}

/// The records of one page, where they lie.
#[derive(Clone, Debug)]
pub struct Records<'a>(pub(crate) &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        take(&mut self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_each_length_come_back_across_gaps_of_each_length() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut page, mut expected) = (Vec::new(), Vec::new());
        for length in (0..300).chain(65_530..65_540) {
            let record: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let (front, back) = record.split_at(random.usize(..=length));
            let (start, gap) = (page.len(), length % 9);
            page.resize(start + measure(&[&record]).1 + gap, 7);
            put(&mut page[start..], length, &[front, back]);
            let end = page.len();
            put_gap(&mut page[end - gap..]);
            expected.push(record);
        }
        assert!(Records(&page).eq(expected.iter().map(Vec::as_slice)));
    }

    #[test]
    fn a_difference_anywhere_counts() {
        for length in 0..40 {
            let one = vec![1; length];
            assert!(equal(&one, &one) && !equal(&one, &vec![1; length + 1]));
            for index in 0..length {
                let mut other = one.clone();
                other[index] = 2;
                assert!(!equal(&one, &other));
            }
        }
    }
}
