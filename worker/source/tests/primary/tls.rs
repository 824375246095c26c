use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tailrace_client::PgError;
use tailrace_source::Session;
use tailrace_testkit::PASSWORD;

use crate::support::{Primary, log_in, refused};

fn subject(common_name: &str, alternatives: &[&str]) -> CertificateParams {
    let mut subject =
        CertificateParams::new(Vec::from_iter(alternatives.iter().map(|&name| name.into()))).unwrap();
    subject.distinguished_name.push(DnType::CommonName, common_name);
    subject
}

fn authority(mut subject: CertificateParams) -> CertifiedIssuer<'static, KeyPair> {
    subject.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(subject, KeyPair::generate().unwrap()).unwrap()
}

fn issue(primary: &Primary, name: &str, subject: CertificateParams, issuer: &CertifiedIssuer<'_, KeyPair>) {
    let key = KeyPair::generate().unwrap();
    primary.write_file(&format!("{name}.crt"), &subject.signed_by(&key, issuer).unwrap().pem()).unwrap();
    primary.write_file(&format!("{name}.key"), &key.serialize_pem()).unwrap();
}

/// `host` is only a name for the certificate to match, and `~` stands for the data folder.
async fn connect(primary: &Primary, host: &str, more: &str) -> Result<Session, PgError> {
    let (port, more) = (primary.port, more.replace('~', &primary.data_dir().display().to_string()));
    log_in(&format!(
        "host={host} hostaddr=127.0.0.1 port={port} user=postgres password={PASSWORD} dbname=app {more}"
    ))
    .await
}

async fn version(session: Result<Session, PgError>) -> String {
    let query = "SELECT coalesce(version, 'none') FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    session.unwrap().query_one(query, &[]).await.unwrap().get(0)
}

#[tokio::test]
async fn each_sslmode_checks_what_libpq_checks() {
    let primary = Primary::start(&[]);
    let root = authority(subject("root", &[]));
    primary.write_file("root.crt", &root.pem()).unwrap();
    primary.write_file("other.crt", &authority(subject("other", &[])).pem()).unwrap();
    issue(&primary, "server", subject("common.test", &["db.test", "127.0.0.1"]), &root);
    issue(&primary, "client", subject("certified", &[]), &root);
    primary.run("CREATE USER certified SUPERUSER; CREATE DATABASE secret; CREATE DATABASE open");
    let rules = "hostssl all certified 127.0.0.1/32 cert
                 hostssl secret postgres 127.0.0.1/32 scram-sha-256
                 hostnossl open postgres 127.0.0.1/32 scram-sha-256
                 host app postgres 127.0.0.1/32 scram-sha-256\n";
    primary.write_file("pg_hba.conf", rules).unwrap();
    primary.configure(&["ssl = on", "ssl_ca_file = 'root.crt'"]).unwrap();
    primary.control(&["restart"]).unwrap();

    let accepted = [
        ("any.test", "sslmode=disable", "none"),
        ("any.test", "sslmode=allow", "none"),
        ("any.test", "sslmode=allow dbname=secret", "TLSv1.3"),
        ("any.test", "", "TLSv1.3"),
        ("any.test", "dbname=open", "none"),
        ("any.test", "sslmode=require channel_binding=require", "TLSv1.3"),
        ("any.test", "sslmode=require channel_binding=disable", "TLSv1.3"),
        ("any.test", "sslmode=require ssl_max_protocol_version=TLSv1.2", "TLSv1.2"),
        ("any.test", "sslmode=verify-ca sslrootcert=~/root.crt", "TLSv1.3"),
        ("db.test", "sslmode=verify-full sslrootcert=~/root.crt", "TLSv1.3"),
        ("127.0.0.1", "sslmode=verify-full sslrootcert=~/root.crt", "TLSv1.3"),
        ("any.test", "sslcert=~/absent.crt", "TLSv1.3"),
        ("any.test", "sslmode=disable sslrootcert=~/PG_VERSION", "none"),
        ("any.test", "user=certified sslcert=~/client.crt sslkey=~/client.key", "TLSv1.3"),
    ];
    for (host, more, expected) in accepted {
        assert_eq!(version(connect(&primary, host, more).await).await, expected, "{more}");
    }
    let rejected = [
        ("any.test", "sslmode=verify-full sslrootcert=~/root.crt", "not valid for name"),
        ("common.test", "sslmode=verify-full sslrootcert=~/root.crt", "not valid for name"),
        ("db.test", "sslmode=verify-ca sslrootcert=~/other.crt", "UnknownIssuer"),
        ("db.test", "sslmode=require sslrootcert=~/other.crt", "UnknownIssuer"),
        ("db.test", "sslrootcert=system", "UnknownIssuer"),
        ("db.test", "sslmode=verify-ca sslrootcert=~/absent.crt", "cannot read"),
        ("db.test", "sslmode=verify-ca sslrootcert=~/PG_VERSION", "no PEM certificate"),
        // These must not go on without TLS, which the primary would admit.
        ("db.test", "sslmode=prefer sslrootcert=~/PG_VERSION", "no PEM certificate"),
        ("db.test", "sslmode=prefer sslcert=~/client.crt sslkey=~/absent.key", "cannot read"),
        ("db.test", "sslmode=prefer sslcert=~/client.crt sslkey=~/server.key", "cannot set up TLS"),
    ];
    for (host, more, cause) in rejected {
        refused(connect(&primary, host, more).await, cause, "sslrootcert");
    }
    refused(connect(&primary, "db.test", "user=certified").await, "client certificate", "pg_hba.conf");
    refused(connect(&primary, "db.test", "dbname=secret password=x").await, "password auth", "Correct the");
}

#[tokio::test]
async fn a_self_signed_certificate_can_be_its_own_root() {
    let primary = Primary::start(&[]);
    primary.configure(&["ssl = on"]).unwrap();
    let serve = |subject| {
        let own = authority(subject);
        primary.write_file("server.crt", &own.pem()).unwrap();
        primary.write_file("server.key", &own.key().serialize_pem()).unwrap();
        primary.control(&["restart"]).unwrap();
    };
    let verified = "sslmode=verify-full sslrootcert=~/server.crt";

    serve(subject("db.test", &[]));
    assert_eq!(version(connect(&primary, "DB.test", verified).await).await, "TLSv1.3");
    refused(connect(&primary, "other.test", verified).await, "not valid for name", "sslmode");

    let mut expired = subject("db.test", &[]);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    serve(expired);
    refused(connect(&primary, "db.test", verified).await, "Expired", "sslmode");
}
