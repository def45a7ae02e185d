//! From bytes to text.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Faults, MAX_FILE_BYTES};

const CHUNK_BYTES: usize = 64 << 10;

/// The text, with `\n` between its lines. It is decoded in pieces, so that it is held only once.
pub fn decode(bytes: &[u8]) -> Result<String, Faults> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Faults::of_file("it is a workbook or an archive; save it as CSV"));
    }
    let mut decoder = encoding_of(bytes).new_decoder_with_bom_removal();
    let (mut text, mut chunk) = (String::new(), String::with_capacity(CHUNK_BYTES));
    let (mut rest, mut follows_return) = (bytes, false);
    loop {
        chunk.clear();
        let (result, read) = decoder.decode_to_string_without_replacement(rest, &mut chunk, true);
        if matches!(result, DecoderResult::Malformed(..)) || chunk.contains('\0') {
            return Err(Faults::of_file("it is not text in a known encoding; save it as UTF-8"));
        }
        let fresh = chunk.strip_prefix('\n').filter(|_| follows_return).unwrap_or(&chunk);
        let fresh = if text.is_empty() { fresh.trim_start_matches('\u{feff}') } else { fresh };
        text += &fresh.replace("\r\n", "\n").replace('\r', "\n");
        if text.len() as u64 > MAX_FILE_BYTES {
            let limit = MAX_FILE_BYTES >> 20;
            return Err(Faults::of_file(format!(
                "it is larger than {limit} MiB as UTF-8; split it"
            )));
        }
        if result == DecoderResult::InputEmpty {
            // Old DOS programs end a file with Ctrl-Z.
            text.truncate(text.trim_end_matches('\u{1a}').len());
            return Ok(text);
        }
        (rest, follows_return) = (&rest[read..], chunk.ends_with('\r'));
    }
}

/// Follows a byte-order mark. Without one: UTF-16 by its zero bytes, else UTF-8 if it is valid,
/// else Windows-1252. Addresses and amounts are ASCII, so no code page can change them.
fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    if let Some((marked, _)) = Encoding::for_bom(bytes) {
        return marked;
    }
    let zeros_from =
        |start| bytes.iter().take(200).skip(start).step_by(2).filter(|&&b| b == 0).count();
    let stray = bytes.len().min(200) / 20;
    match (zeros_from(0), zeros_from(1)) {
        (even, odd) if odd > even.max(stray) => UTF_16LE,
        (even, _) if even > stray => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}
