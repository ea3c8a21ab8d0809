//! Lines of text that end in LF, CRLF or CR.

use std::io::{self, BufRead, ErrorKind, Read};

/// Replaces `line` with the next one and its end, cut at `max_bytes`. It is empty after the last.
pub(crate) fn read_line(
    input: &mut impl BufRead,
    max_bytes: u64,
    line: &mut Vec<u8>,
) -> io::Result<()> {
    let mut input = input.take(max_bytes);
    line.clear();
    while !line.ends_with(b"\n") {
        let bytes = match input.fill_buf() {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            filled => filled?,
        };
        let len = match line.ends_with(b"\r") {
            true => usize::from(bytes.starts_with(b"\n")),
            false => memchr::memchr2(b'\n', b'\r', bytes).map_or(bytes.len(), |end| end + 1),
        };
        if len == 0 {
            break;
        }
        line.extend_from_slice(&bytes[..len]);
        input.consume(len);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_end_alike_wherever_the_buffer_does() {
        let expected = [
            "a\n", "b\r\n", "\r", "\r\n", "\n", "c\r", "long", "er\n", "d",
        ];
        let text = expected.concat();
        for capacity in 1..=text.len() {
            let mut input = io::BufReader::with_capacity(capacity, text.as_bytes());
            let mut line = Vec::new();
            for expected in expected.into_iter().chain([""]) {
                read_line(&mut input, 4, &mut line).unwrap();
                assert_eq!(line, expected.as_bytes(), "{capacity}");
            }
        }
    }
}
