//! Text as people type it, and as editors really save it.

use std::{fmt, path::Path};

#[doc(hidden)]
pub use leasehold_proto::text::duration;
pub(crate) use leasehold_proto::text::sum_of_terms;

/// Why a file's bytes are not text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// Most likely a legacy code page, which cannot be told from the others.
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    NotUtf8 {
        /// Counted from 1.
        line: usize,
    },
    /// The file starts as UTF-16 and does not go on so.
    #[error("the file is not valid UTF-16; save it as UTF-8")]
    NotUtf16,
}

pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let cannot = |cause: &dyn fmt::Display| format!("cannot read {}: {cause}", path.display());
    let bytes = std::fs::read(path).map_err(|error| cannot(&error))?;
    decode(&bytes).map_err(|error| cannot(&error))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Line endings are left as they are.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let text = match bytes {
        // Without a mark, UTF-16 shows in the zero half of its first ASCII character.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

fn utf8(bytes: &[u8]) -> Result<String, DecodeError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
        DecodeError::NotUtf8 { line }
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(DecodeError::NotUtf16) };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        // UTF-32 looks like UTF-16 with a NUL after each character.
        .filter(|text| !text.contains('\0'))
        .ok_or(DecodeError::NotUtf16)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use leasehold_seeded::for_each_case;

    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let text = "name = \"Zoë 🔒\"\r\n";
        for marked in [text.to_owned(), format!("\u{FEFF}{text}")] {
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_rather_than_guessed() {
        assert!(matches!(decode(b"a\nZo\xEB\n"), Err(DecodeError::NotUtf8 { line: 2 })));
        assert!(matches!(decode(b"\xFF\xFE\0\0a\0\0\0"), Err(DecodeError::NotUtf16)));
        assert!(matches!(decode(b"\xFF\xFEa"), Err(DecodeError::NotUtf16)));
    }

    #[test]
    fn a_sum_that_overflows_by_its_nanoseconds_is_refused() {
        assert!(duration("18446744073709551615s 1000000000ns").is_err());
    }

    #[test]
    fn fuzzed_durations_are_the_sum_of_their_parts() {
        const UNITS: [(&str, u64); 6] = [
            ("ms", 1),
            ("s", 1000),
            ("sec", 1000),
            ("m", 60_000),
            ("h", 3_600_000),
            ("d", 86_400_000),
        ];
        for_each_case(|rng| {
            let (mut text, mut millis) = (String::new(), 0);
            for _ in 0..rng.u8(1..4) {
                let (count, (unit, size)) = (rng.u64(..100_000), UNITS[rng.usize(..UNITS.len())]);
                text += &format!("{}{count}{unit}", if rng.bool() { " " } else { "" });
                millis += count * size;
            }
            assert_eq!(duration(&text), Ok(Duration::from_millis(millis)), "{text}");
        });
    }
}
