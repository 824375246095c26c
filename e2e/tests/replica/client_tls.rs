//! TLS between a node and its clients.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::Path,
    thread,
};

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace, run_to_end, sqlstate};
use tailrace_testkit::credentials::{Authority, Identity};
use tailrace_testkit::{psql, scratch};
use tempfile::{NamedTempFile, TempDir};

use crate::fixtures::{LOST_INGEST, NOTES, await_lock_queue, joined, mentions, one_problem, primary_with};

const VERSION: &str = "SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// A certificate for loopback, from an authority of its own.
struct Pair {
    authority: NamedTempFile,
    certificate: String,
    key: String,
}

impl Pair {
    fn new() -> Result<Self> {
        let (issuer, authority) = (Authority::new("authority")?, NamedTempFile::new()?);
        fs::write(&authority, issuer.pem())?;
        let Identity { certificate, key } = issuer.issue("127.0.0.1")?;
        Ok(Self { authority, certificate, key })
    }

    /// For a client that accepts no other certificate.
    fn uri(&self, node: &Tailrace) -> String {
        format!("{}?sslmode=verify-full&sslrootcert={}", node.uri(), self.authority.path().display())
    }
}

/// A folder that is filled as the kubelet fills a Secret's volume.
struct Volume(TempDir);

impl Volume {
    fn holding(certificate: &str, key: &str) -> Result<Self> {
        let volume = Self(scratch()?);
        volume.swap(certificate, key)?;
        for name in ["tls.crt", "tls.key"] {
            symlink(Path::new("..data").join(name), volume.0.path().join(name))?;
        }
        Ok(volume)
    }

    fn swap(&self, certificate: &str, key: &str) -> Result<()> {
        let files = TempDir::with_prefix_in("..", &self.0)?.keep();
        for (name, contents) in [("tls.crt", certificate), ("tls.key", key)] {
            fs::write(files.join(name), contents)?;
            fs::set_permissions(files.join(name), Permissions::from_mode(0o440))?;
        }
        let link = self.0.path().join("..data_tmp");
        symlink(files, &link)?;
        Ok(fs::rename(link, self.0.path().join("..data"))?)
    }

    fn given_to(&self, node: Tailrace) -> Tailrace {
        node.with("--client-tls-dir", self.0.path().display().to_string())
    }
}

#[test]
fn a_renewal_ends_no_session_and_a_bad_one_is_left_out() -> Result<()> {
    const KEPT: &str = "keeping the credentials in force";
    let (primary, first, second) = (primary_with(NOTES)?, Pair::new()?, Pair::new()?);
    let volume = Volume::holding(&first.certificate, &first.key)?;
    let mut node = volume.given_to(Tailrace::run(&primary)?).expecting(&[KEPT]).synced()?;
    assert_eq!(psql(&first.uri(&node), VERSION)?, "TLSv1.3");
    assert_eq!(psql(&(first.uri(&node) + "&ssl_max_protocol_version=TLSv1.2"), VERSION)?, "TLSv1.2");
    assert_eq!(node.sql("SHOW ssl_min_protocol_version")?, "TLSv1.2");
    assert!(psql(&second.uri(&node), VERSION).is_err());

    let (plain, old_uri) = (node.session()?, first.uri(&node));
    plain.sql("SELECT pg_advisory_lock(1)")?;
    thread::scope(|scope| {
        let waiting = scope.spawn(|| psql(&old_uri, "SELECT count(*) FROM pg_advisory_lock(1), notes"));
        let renewed = await_lock_queue(&plain, "ExclusiveLock")
            .and_then(|()| volume.swap(&second.certificate, &second.key))
            .and_then(|()| node.until("it is renewed", || psql(&second.uri(&node), VERSION).map(|_| true)));
        plain.sql("SELECT pg_advisory_unlock(1)")?;
        assert_eq!(joined(waiting)?, "100");
        renewed
    })?;
    assert!(psql(&old_uri, VERSION).is_err());

    volume.swap(&first.certificate, &second.key)?;
    node.until("it warns", || Ok(node.log().contains(KEPT)))?;
    assert_eq!(psql(&second.uri(&node), VERSION)?, "TLSv1.3");
    volume.swap(&first.certificate, &first.key)?;
    node.until("it is mended", || psql(&old_uri, VERSION).map(|_| true))?;
    node.stop()?;
    assert!(second.key.lines().skip(1).all(|line| !node.log().contains(line)));
    node.finish()
}

#[test]
fn a_node_does_not_start_with_a_bad_pair_or_without_a_required_one() -> Result<()> {
    let (primary, pair, other) = (primary_with("")?, Pair::new()?, Pair::new()?);
    let ingest = Tailrace::ingest(&primary)?.with_config("requireTls: true")?.started()?;
    let refusal = |node: Tailrace| run_to_end(&mut node.command())?.failure();
    for (certificate, key, cause, fix) in [
        (&pair.certificate, &other.key, "tls.key is not the key of", "Replace both together"),
        (&pair.key, &pair.key, "tls.crt holds no certificate", "in PEM"),
        (&pair.certificate, &pair.certificate, "tls.key holds no usable private key", "passphrase"),
    ] {
        let volume = Volume::holding(certificate, key)?;
        one_problem(&refusal(volume.given_to(Tailrace::serve(&ingest)?))?, &[cause], &[fix])?;
    }
    let empty = Volume(scratch()?);
    one_problem(&refusal(empty.given_to(Tailrace::serve(&ingest)?))?, &["tls.crt"], &["--client-tls-dir"])?;
    one_problem(&refusal(Tailrace::serve(&ingest)?)?, &["requireTls"], &["--client-tls-dir"])?;
    ingest.finish()
}

#[test]
fn require_tls_refuses_plain_connections() -> Result<()> {
    const LEFT_OUT: &str = "goes on without the new requireTls";
    let (primary, pair) = (primary_with(NOTES)?, Pair::new()?);
    let volume = Volume::holding(&pair.certificate, &pair.key)?;
    let mut ingest = Tailrace::ingest(&primary)?.with_config("requireTls: true")?.started()?;
    let node =
        volume.given_to(Tailrace::serve(&ingest)?).expecting(LOST_INGEST).expecting(&[LEFT_OUT]).started()?;
    node.until("it answers", || Ok(psql(&pair.uri(&node), "SELECT count(*) FROM notes")? == "100"))?;
    let is_refused = || node.session().err().as_ref().and_then(sqlstate) == Some("28000");
    assert!(is_refused());

    for is_required in [false, true] {
        ingest.stop()?;
        fs::write(ingest.flag("--config"), format!("requireTls: {is_required}"))?;
        ingest.start()?;
        node.until("the node follows the setting", || Ok(is_refused() == is_required))?;
    }

    // A folder in the place of its draft keeps the rules from being written.
    let draft = Path::new(&psql(&pair.uri(&node), "SHOW hba_file")?).with_extension("new");
    fs::create_dir(&draft)?;
    ingest.stop()?;
    fs::write(ingest.flag("--config"), "requireTls: false")?;
    ingest.start()?;
    node.until("it warns", || Ok(node.log().contains(LEFT_OUT)))?;
    assert!(is_refused());
    fs::remove_dir(draft)?;
    node.until("it tries again", || Ok(node.session().is_ok()))?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn no_client_can_read_the_key() -> Result<()> {
    let primary = primary_with("CREATE ROLE curious LOGIN PASSWORD 'curious' IN ROLE pg_read_server_files")?;
    let pair = Pair::new()?;
    let volume = Volume::holding(&pair.certificate, &pair.key)?;
    let node = volume.given_to(Tailrace::run(&primary)?).synced()?;
    let superuser = node.session()?;
    let copy = superuser.sql("SHOW ssl_key_file")?;
    let owner = fs::metadata(superuser.sql("SHOW data_directory")?)?.uid();
    assert_eq!(fs::metadata(&copy).map(|file| (file.mode() & 0o777, file.uid()))?, (0o600, owner));

    let curious = Session::connect(&node.uri_of("curious", "curious"))?;
    for path in [copy, volume.0.path().join("tls.key").display().to_string()] {
        for statement in [
            format!("SELECT pg_read_file('{path}')"),
            format!("SELECT pg_read_file('{path}', 0, 99)"),
            format!("SELECT pg_read_binary_file('{path}', 0, 99, true)"),
            format!("SELECT lo_import('{path}')"),
            format!("COPY pg_description FROM '{path}'"),
        ] {
            mentions(&superuser.refusal(&statement)?, &["42501", "closed to clients"])?;
            mentions(&curious.refusal(&statement)?, &["42501"])?;
        }
    }
    node.finish()
}
