//! The few fields of an X.509 certificate (RFC 5280, 4.1) that rustls does not show.
//!
//! The rest is skipped unread, since devices make certificates that a strict parser refuses and curl takes.

use chrono::NaiveDateTime;
use der::{AnyRef, Decode, Reader, SliceReader, Tag, Tagged};

/// 2.5.4.3
const COMMON_NAME: &[u8] = &[0x55, 4, 3];
/// 2.5.29.17
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 29, 17];
/// The first bytes of the optional fields `[0]` and `[3]`.
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
/// The first bytes of the unique identifiers `[1]` and `[2]`, in either form.
const UNIQUE_IDS: [u8; 4] = [0x81, 0xa1, 0x82, 0xa2];

pub struct Certificate<'a> {
    pub is_version_1: bool,
    pub not_before: NaiveDateTime,
    pub not_after: NaiveDateTime,
    pub common_name: Option<String>,
    pub has_alternative_names: bool,
    /// The key with its algorithm, in DER.
    pub public_key_info: &'a [u8],
    pub public_key: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let fields = children(children(der)?.first()?)?;
        let is_version_1 = fields.first()?.first() != Some(&VERSION);
        let [_serial, _algorithm, _issuer, validity, subject, public_key_info, ref optional @ ..] =
            fields[usize::from(!is_version_1)..]
        else {
            return None;
        };
        let [not_before, not_after] = children(validity)?[..] else { return None };
        let [_algorithm, key_bits] = children(public_key_info)?[..] else { return None };
        let extensions = extensions(optional)?;
        Some(Self {
            is_version_1,
            not_before: time(not_before)?,
            not_after: time(not_after)?,
            common_name: values_of(COMMON_NAME, &grandchildren(subject)?)?.first().copied().and_then(text),
            has_alternative_names: !values_of(SUBJECT_ALT_NAME, &extensions)?.is_empty(),
            public_key_info,
            // The first byte counts the unused bits.
            public_key: AnyRef::from_der(key_bits).ok()?.value().strip_prefix(&[0])?,
        })
    }
}

/// `None` if anything else stands among the optional fields. To pass over it could hide the alternative names, and
/// then the common name would count in their place.
fn extensions<'a>(optional_fields: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
    let is_unique_id = |field: &[u8]| field.first().is_some_and(|tag| UNIQUE_IDS.contains(tag));
    match optional_fields.iter().copied().skip_while(|field| is_unique_id(field)).collect::<Vec<_>>()[..] {
        [] => Some(Vec::new()),
        [field @ [EXTENSIONS, ..]] => grandchildren(field),
        _ => None,
    }
}

/// What a sequence or a set holds, each with its tag and length.
fn children(element: &[u8]) -> Option<Vec<&[u8]>> {
    let mut reader = SliceReader::new(AnyRef::from_der(element).ok()?.value()).ok()?;
    std::iter::from_fn(|| (!reader.is_finished()).then(|| reader.tlv_bytes().ok())).collect()
}

fn grandchildren(element: &[u8]) -> Option<Vec<&[u8]>> {
    Some(children(element)?.into_iter().map(children).collect::<Option<Vec<_>>>()?.concat())
}

/// An attribute or an extension starts with its object identifier, and ends with its value.
fn values_of<'a>(wanted: &[u8], items: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
    let mut values = Vec::new();
    for item in items {
        let [identifier, .., value] = children(item)?[..] else { return None };
        if AnyRef::from_der(identifier).ok()?.value() == wanted {
            values.push(value);
        }
    }
    Some(values)
}

fn time(element: &[u8]) -> Option<NaiveDateTime> {
    let element = AnyRef::from_der(element).ok()?;
    let digits = str::from_utf8(element.value()).ok()?;
    let century = match element.tag() {
        Tag::UtcTime if digits >= "50" => "19",
        Tag::UtcTime => "20",
        _ => "",
    };
    NaiveDateTime::parse_from_str(&format!("{century}{digits}"), "%Y%m%d%H%M%SZ").ok()
}

/// Reads a host name. Those are ASCII, which every string type but `BMPString` encodes as UTF-8 does.
fn text(element: &[u8]) -> Option<String> {
    let element = AnyRef::from_der(element).ok()?;
    let encoding = if element.tag() == Tag::BmpString { encoding_rs::UTF_16BE } else { encoding_rs::UTF_8 };
    encoding.decode_without_bom_handling_and_without_replacement(element.value()).map(String::from)
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DnType, KeyPair, PublicKeyData, date_time_ymd};

    use super::*;

    fn self_signed(alternative_names: &[String], key: &KeyPair) -> Vec<u8> {
        let mut fields = CertificateParams::new(alternative_names).unwrap();
        fields.distinguished_name.push(DnType::OrganizationName, "Home");
        fields.distinguished_name.push(DnType::CommonName, "*.home.example");
        // One date of each type: years from 2050 have four digits.
        (fields.not_before, fields.not_after) = (date_time_ymd(1969, 12, 31), date_time_ymd(2050, 1, 2));
        fields.self_signed(key).unwrap().der().to_vec()
    }

    #[test]
    fn the_fields_are_those_that_were_written() {
        let key = KeyPair::generate().unwrap();
        for names in [vec![], vec!["box".to_owned()]] {
            let der = self_signed(&names, &key);
            let read = Certificate::parse(&der).unwrap();
            assert!(!read.is_version_1);
            assert_eq!(read.not_before.to_string(), "1969-12-31 00:00:00");
            assert_eq!(read.not_after.to_string(), "2050-01-02 00:00:00");
            assert_eq!(read.common_name.as_deref(), Some("*.home.example"));
            assert_eq!(read.has_alternative_names, !names.is_empty());
            assert_eq!(read.public_key_info, key.subject_public_key_info());
            assert_eq!(read.public_key, key.der_bytes());
        }
    }

    #[test]
    fn damaged_extensions_do_not_pass_for_a_lack_of_alternative_names() {
        let der = self_signed(&["box".into()], &KeyPair::generate().unwrap());
        let extensions = children(children(&der).unwrap()[0]).unwrap().pop().unwrap();
        let at = extensions.as_ptr().addr() - der.as_ptr().addr();
        // Another tag, and a length of zero, which leaves the list outside its field.
        for (at, byte) in [(at, 0x83), (at, 0xa4), (at + 1, 0)] {
            assert!(Certificate::parse(&[&der[..at], &[byte], &der[at + 1..]].concat()).is_none());
        }
    }

    #[test]
    fn a_cut_certificate_is_refused_and_a_damaged_one_causes_no_panic() {
        let der = self_signed(&["box".into()], &KeyPair::generate().unwrap());
        for at in 0..der.len() {
            assert!(Certificate::parse(&der[..at]).is_none());
            for byte in [0, 0x30, 0x7f, 0xa0, 0xff] {
                Certificate::parse(&[&der[..at], &[byte], &der[at + 1..]].concat());
            }
        }
    }
}
