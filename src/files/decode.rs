//! From bytes to text.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{CoderResult, Encoding, UTF_8, WINDOWS_1252};

use super::{Faults, MAX_FILE_BYTES};

/// The detector is slow, so it gets this much, from the first byte that is not ASCII.
const SAMPLE_BYTES: usize = 1 << 20;
/// Text is decoded in pieces, so that it is held only once.
const CHUNK_BYTES: usize = 64 << 10;

/// The text, with `\n` between its lines.
pub fn decode(bytes: &[u8]) -> Result<String, Faults> {
    decode_naming(bytes).map(|(text, _)| text)
}

/// The same, with the encoding that it was read in.
pub(super) fn decode_naming(bytes: &[u8]) -> Result<(String, &'static Encoding), Faults> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Faults::of_file("it is a workbook or an archive; save it as CSV"));
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    let sample = &bytes[..bytes.len().min(Encoding::ascii_valid_up_to(bytes) + SAMPLE_BYTES)];
    detector.feed(sample, sample.len() == bytes.len());
    // A byte-order mark overrules the detector.
    let mut decoder = detector.guess(None, Utf8Detection::Allow).new_decoder();
    let (mut text, mut chunk) = (String::new(), String::with_capacity(CHUNK_BYTES));
    let (mut rest, mut follows_return) = (bytes, false);
    loop {
        chunk.clear();
        let (result, read, is_malformed) = decoder.decode_to_string(rest, &mut chunk, true);
        if is_malformed || chunk.contains('\0') {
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
        if result == CoderResult::InputEmpty {
            // Old DOS programs end a file with Ctrl-Z.
            text.truncate(text.trim_end_matches('\u{1a}').len());
            return Ok((text, decoder.encoding()));
        }
        (rest, follows_return) = (&rest[read..], chunk.ends_with('\r'));
    }
}

/// A code page is detected from the whole file, so an id could come out differently from another
/// file, and be paid again. It cannot if it is Unicode, or reads the same in one fixed code page.
pub(super) fn is_certain(id: &str, encoding: &'static Encoding) -> bool {
    encoding.output_encoding() == UTF_8 || WINDOWS_1252.decode(&encoding.encode(id).0).0 == id
}
