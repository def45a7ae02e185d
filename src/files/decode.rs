//! From bytes to text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::Faults;

/// Follows a byte-order mark. Without one: UTF-16 by its zero bytes, else UTF-8 if it is valid,
/// else Windows-1252. Addresses and amounts are ASCII, so no code page can change them.
pub fn decode(bytes: &[u8]) -> Result<String, Faults> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Faults::of_file("it is a workbook or an archive; save it as CSV"));
    }
    let zeros_from =
        |start| bytes.iter().take(200).skip(start).step_by(2).filter(|&&b| b == 0).count();
    let stray = bytes.len().min(200) / 20;
    let guess = match (zeros_from(0), zeros_from(1)) {
        (even, odd) if odd > even.max(stray) => UTF_16LE,
        (even, _) if even > stray => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let encoding = Encoding::for_bom(bytes).map_or(guess, |(marked, _)| marked);
    let (text, damaged) = encoding.decode_with_bom_removal(bytes);
    if damaged || text.contains('\0') {
        return Err(Faults::of_file("it is not text in a known encoding; save it as UTF-8"));
    }
    // Old DOS programs end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
