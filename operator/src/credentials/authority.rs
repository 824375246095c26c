//! The certificate authority that the operator keeps for a replica, and the one certificate that it signs.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use time::OffsetDateTime;

use super::{
    AUTHORITY_KEY, Data, Identity, data,
    identity::{CERTIFICATE_KEY, PRIVATE_KEY, expiry, first_certificate},
    text,
};
use crate::digest::digest;

const AUTHORITY_PRIVATE_KEY: &str = "ca.key";
const AUTHORITY_LIFE: SignedDuration = days(3650);
const AUTHORITY_MARGIN: SignedDuration = days(365);
const CERTIFICATE_LIFE: SignedDuration = days(90);
const CERTIFICATE_MARGIN: SignedDuration = days(30);
/// Other machines' clocks may be behind.
const BACKDATING: SignedDuration = SignedDuration::from_hours(1);

const fn days(count: i64) -> SignedDuration {
    SignedDuration::from_hours(24 * count)
}

/// Renews whatever in `found` is missing, unusable or about to expire. The layout is cert-manager's, plus `ca.key`.
pub(crate) fn renewed(found: &Data, hosts: &[String], now: Timestamp) -> Result<Data, rcgen::Error> {
    let lasts = |pem: &str, margin| expiry(pem).is_some_and(|end| end.duration_since(now) > margin);
    let (authority, authority_key) = match stored(found).filter(|(pem, _)| lasts(pem, AUTHORITY_MARGIN)) {
        Some(kept) => {
            let is_good =
                |own: Identity| lasts(&own.certificate, CERTIFICATE_MARGIN) && own.check(hosts).is_ok();
            if Identity::read(found).is_ok_and(is_good) {
                let keys = [AUTHORITY_KEY, AUTHORITY_PRIVATE_KEY, CERTIFICATE_KEY, PRIVATE_KEY];
                return Ok(keys
                    .iter()
                    .filter_map(|&key| Some((key.into(), found.get(key)?.clone())))
                    .collect());
            }
            kept
        }
        None => {
            let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
            (authority_params(&key, now).self_signed(&key)?.pem(), key)
        }
    };
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
    let issuer = Issuer::new(authority_params(&authority_key, now), &authority_key);
    let certificate = certificate_params(hosts, now)?.signed_by(&key, &issuer)?;
    Ok(data([
        (AUTHORITY_KEY, &authority),
        (AUTHORITY_PRIVATE_KEY, &authority_key.serialize_pem()),
        (CERTIFICATE_KEY, &certificate.pem()),
        (PRIVATE_KEY, &key.serialize_pem()),
    ]))
}

fn stored(found: &Data) -> Option<(String, KeyPair)> {
    let (pem, key) =
        (text(found, AUTHORITY_KEY)?, KeyPair::from_pem(text(found, AUTHORITY_PRIVATE_KEY)?).ok()?);
    let subject = first_certificate(pem)?.tbs_certificate.subject.to_string();
    (subject == format!("CN={}", authority_name(&key))).then(|| (pem.to_owned(), key))
}

/// Names an authority after its key. Clients look an issuer up by name, so two in one bundle must not share one.
fn authority_name(key: &KeyPair) -> String {
    format!("Tailrace {}", digest(&[key.public_key_raw()]))
}

fn authority_params(key: &KeyPair, now: Timestamp) -> CertificateParams {
    let mut params = named(CertificateParams::default(), &authority_name(key), now, AUTHORITY_LIFE);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn certificate_params(hosts: &[String], now: Timestamp) -> Result<CertificateParams, rcgen::Error> {
    let mut params = named(CertificateParams::new(hosts)?, "Tailrace replica", now, CERTIFICATE_LIFE);
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(params)
}

fn named(
    mut params: CertificateParams,
    name: &str,
    now: Timestamp,
    life: SignedDuration,
) -> CertificateParams {
    let at = |time: Timestamp| OffsetDateTime::UNIX_EPOCH + time::Duration::seconds(time.as_second());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (at(now - BACKDATING), at(now + life));
    params
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether an authority and a certificate made so many days ago are kept today.
    fn kept(age: i64, damage: impl FnOnce(&mut Data)) -> [bool; 2] {
        let hosts = ["shop-ro.sales.svc".to_owned()];
        let mut old = renewed(&Data::new(), &hosts, Timestamp::now() - days(age)).unwrap();
        damage(&mut old);
        let new = renewed(&old, &hosts, Timestamp::now()).unwrap();
        Identity::read(&new).unwrap().check(&hosts).unwrap();
        assert_eq!(renewed(&new, &hosts, Timestamp::now()).unwrap(), new);
        [AUTHORITY_KEY, CERTIFICATE_KEY].map(|key| old.get(key) == new.get(key))
    }

    #[test]
    fn each_part_is_renewed_well_before_its_end() {
        assert_eq!(kept(59, |_| ()), [true, true]);
        assert_eq!(kept(61, |_| ()), [true, false]);
        assert_eq!(kept(3284, |_| ()), [true, false]);
        assert_eq!(kept(3286, |_| ()), [false, false]);
    }

    #[test]
    fn a_key_that_is_gone_or_anothers_is_replaced() {
        let other = KeyPair::generate().unwrap().serialize_pem();
        assert_eq!(kept(0, |old| drop(old.remove(PRIVATE_KEY))), [true, false]);
        assert_eq!(kept(0, |old| old.extend(data([(PRIVATE_KEY, &other)]))), [true, false]);
        assert_eq!(kept(0, |old| old.extend(data([(AUTHORITY_PRIVATE_KEY, &other)]))), [false, false]);
    }
}
