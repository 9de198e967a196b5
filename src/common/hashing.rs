//! The hashes that upstreams ask for in signatures and challenges.

use std::fmt::Write;

use aws_lc_rs::digest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    Sha512_256,
}

impl Hash {
    pub fn of(self, message: &[u8]) -> Vec<u8> {
        let algorithm = match self {
            Self::Md5 => return md5::compute(message).to_vec(),
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
            Self::Sha512_256 => &digest::SHA512_256,
        };
        digest::digest(algorithm, message).as_ref().to_vec()
    }

    /// RFC 2104. aws-lc's own HMAC has no MD5.
    pub fn hmac(self, key: &[u8], message: &[u8]) -> Vec<u8> {
        let block_size = if matches!(self, Self::Md5 | Self::Sha1 | Self::Sha256) { 64 } else { 128 };
        let mut block = if key.len() > block_size { self.of(key) } else { key.to_vec() };
        block.resize(block_size, 0);
        let keyed = |pad: u8, rest: &[u8]| {
            let padded = block.iter().map(|byte| byte ^ pad);
            self.of(&padded.chain(rest.iter().copied()).collect::<Vec<_>>())
        };
        keyed(0x5c, &keyed(0x36, message))
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(bytes.len() * 2), |mut text, byte| {
        write!(text, "{byte:02x}").ok();
        text
    })
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::hmac;

    use super::*;

    #[test]
    fn hmac_agrees_with_aws_lc_for_keys_around_each_block_size() {
        let pairs = [
            (Hash::Sha1, hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
            (Hash::Sha256, hmac::HMAC_SHA256),
            (Hash::Sha384, hmac::HMAC_SHA384),
            (Hash::Sha512, hmac::HMAC_SHA512),
        ];
        for (ours, theirs) in pairs {
            for key in [0, 1, 63, 64, 65, 127, 128, 129].map(|length| vec![0xaa; length]) {
                let expected = hmac::sign(&hmac::Key::new(theirs, &key), b"message");
                assert_eq!(ours.hmac(&key, b"message"), expected.as_ref());
            }
        }
    }

    #[test]
    fn hmac_md5_gives_the_examples_of_rfc_2202() {
        let short = Hash::Md5.hmac(b"Jefe", b"what do ya want for nothing?");
        assert_eq!(hex(&short), "750c783e6ab0b503eaa86e310a5db738");
        let long = Hash::Md5.hmac(&[0xaa; 80], b"Test Using Larger Than Block-Size Key - Hash Key First");
        assert_eq!(hex(&long), "6b1ab7fe4bd7bf8f0b62e6ce61b9d0cd");
    }
}
