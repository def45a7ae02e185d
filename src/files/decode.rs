//! From bytes to text.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::{Faults, MAX_FILE_BYTES};

/// The detector is slow, so it gets this much, from the first byte that is not ASCII.
const SAMPLE_BYTES: usize = 1 << 20;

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
    let (text, encoding, is_malformed) = detector.guess(None, Utf8Detection::Allow).decode(bytes);
    if is_malformed || text.contains('\0') {
        return Err(Faults::of_file("it is not text in a known encoding; save it as UTF-8"));
    }
    if text.len() as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(Faults::of_file(format!("it is larger than {limit} MiB as UTF-8; split it")));
    }
    // Some programs add a second byte-order mark, and those of DOS end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut lines = String::with_capacity(text.len());
    for (number, part) in text.split('\r').enumerate() {
        lines.extend((number > 0 && !part.starts_with('\n')).then_some('\n'));
        lines.push_str(part);
    }
    Ok((lines, encoding))
}

/// A code page is detected from the whole file, so an id could come out differently from another
/// file, and be paid again. It cannot if it is Unicode, or reads the same in one fixed code page.
pub(super) fn is_certain(id: &str, encoding: &'static Encoding) -> bool {
    encoding.output_encoding() == UTF_8 || WINDOWS_1252.decode(&encoding.encode(id).0).0 == id
}
