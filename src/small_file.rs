//! Reading a file that a setting names.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Several times a whole system's root certificates.
const MAX_BYTES: u64 = 1 << 20;

/// Refuses what is too large to be settings, a key or certificates, such as a device.
pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the file is over 1 MiB"));
    }
    Ok(bytes)
}
