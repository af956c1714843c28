//! The few facts about a certificate that rustls does not tell. They explain and warn; only a
//! certificate that the operator has listed itself is ever accepted on them.

use std::ops::RangeInclusive;
use std::time::{SystemTime, UNIX_EPOCH};

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Reader, SliceReader, Tagged};

/// The shortest RSA key that rustls takes.
pub(super) const LEAST_RSA_BITS: usize = 2048;
/// The object identifier 1.2.840.113549.1.1.1.
const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1];

pub(super) struct Facts {
    pub(super) is_version_1: bool,
    pub(super) is_self_issued: bool,
    pub(super) validity: RangeInclusive<SystemTime>,
    /// The size of an RSA key below [`LEAST_RSA_BITS`].
    pub(super) short_rsa_bits: Option<usize>,
}

impl Facts {
    /// Reads a certificate as section 4.1 of RFC 5280 lays it out.
    pub(super) fn of(certificate: &[u8]) -> Option<Self> {
        let signed = fields(AnyRef::from_der(certificate).ok()?)?;
        let all = fields(*signed.first()?)?;
        let has_version = all.first()?.tag().is_context_specific();
        let [_serial, _algorithm, issuer, validity, subject, key, ..] =
            all[usize::from(has_version)..]
        else {
            return None;
        };
        let [from, until] = fields(validity)?[..] else {
            return None;
        };
        Some(Self {
            is_version_1: !has_version,
            is_self_issued: issuer == subject,
            validity: time(from)?..=time(until)?,
            short_rsa_bits: rsa_bits(key).filter(|bits| *bits < LEAST_RSA_BITS),
        })
    }
}

fn fields(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut fields) = (SliceReader::new(sequence.value()).ok()?, Vec::new());
    while !reader.is_finished() {
        fields.push(reader.decode().ok()?);
    }
    Some(fields)
}

fn time(field: AnyRef<'_>) -> Option<SystemTime> {
    let since_epoch = match field.decode_as::<UtcTime>() {
        Ok(time) => time.to_unix_duration(),
        Err(_) => field
            .decode_as::<GeneralizedTime>()
            .ok()?
            .to_unix_duration(),
    };
    UNIX_EPOCH.checked_add(since_epoch)
}

fn rsa_bits(key_info: AnyRef<'_>) -> Option<usize> {
    let [algorithm, key] = fields(key_info)?[..] else {
        return None;
    };
    if fields(algorithm)?.first()?.value() != RSA {
        return None;
    }
    // A bit string starts with its count of unused bits.
    let numbers = fields(AnyRef::from_der(key.value().get(1..)?).ok()?)?;
    let modulus = numbers.first()?.value();
    Some(modulus.len() * 8 - modulus.first()?.leading_zeros() as usize)
}
