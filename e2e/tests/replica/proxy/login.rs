//! Passwords and TLS.

use anyhow::Result;
use tailrace_e2e::{Session, Tailrace};
use tailrace_testkit::{
    PASSWORD,
    credentials::{Authority, Secret},
    psql,
};

use super::{PATIENT, PORT, Rig, port_of};
use crate::fixtures::{NOTES, mentions, primary_with};

fn refusal(uri: &str) -> String {
    format!("{:#}", Session::connect(uri).err().expect("the login should fail"))
}

#[test]
fn each_session_is_its_own_user_on_both_sides() -> Result<()> {
    let rig = Rig::new(
        "CREATE ROLE modern LOGIN PASSWORD 'first';
         CREATE ROLE expired LOGIN PASSWORD 'first' VALID UNTIL '2001-01-01';
         CREATE ROLE barred PASSWORD 'first'; CREATE ROLE outsider LOGIN PASSWORD 'first'; CREATE ROLE open LOGIN;
         SET password_encryption = md5; CREATE ROLE dated LOGIN PASSWORD 'first';
         REVOKE CONNECT ON DATABASE app FROM PUBLIC; GRANT CONNECT ON DATABASE app TO modern, dated, expired, barred;",
    )?;
    rig.primary
        .write_file("pg_hba.conf", "host all all 127.0.0.1/32 md5\nhost replication all 127.0.0.1/32 md5")?;
    rig.primary.control(&["reload"])?;
    let by_new_rules = || Session::connect(&rig.replica.uri_of("dated", "first")).map(|_| true);
    rig.replica.until("the node has the new rules", by_new_rules)?;
    rig.replica.sync()?;
    let uri = |user, password| rig.proxy.uri_of(user, password);
    for user in ["modern", "dated"] {
        let session = Session::connect(&uri(user, "first"))?;
        let who = "SELECT session_user, inet_server_port()";
        assert_eq!(session.sql(who)?, format!("{user}|{}", port_of(&rig.replica)));
        assert_eq!(
            session.sql(&format!("/* tailrace: primary */ {who}"))?,
            format!("{user}|{}", rig.primary.port)
        );
        mentions(&session.refusal("TABLE notes")?, &["42501"])?;
    }
    for (user, password) in
        [("modern", "wrong"), ("dated", "wrong"), ("expired", "first"), ("open", "any"), ("nobody", "any")]
    {
        mentions(&refusal(&uri(user, password)), &["password authentication failed"])?;
    }
    mentions(&refusal(&uri("barred", "first")), &["not permitted to log in"])?;
    mentions(&refusal(&uri("outsider", "first")), &["permission denied for database"])?;
    mentions(&refusal(&rig.proxy.uri().replace("/app", "/postgres")), &["not served by this proxy"])?;
    let bad_option = psql(&format!("{}?options=-cwork_mem%3Dlots", rig.proxy.uri()), "SELECT 1");
    mentions(&format!("{bad_option:?}"), &["invalid value", "work_mem"])?;

    rig.primary.sql("ALTER ROLE modern PASSWORD 'second'")?;
    mentions(&refusal(&uri("modern", "first")), &["password authentication failed"])?;
    assert_eq!(Session::connect(&uri("modern", "second"))?.sql("SELECT 1")?, "1");
    assert_eq!(rig.metric("failed_logins_total")?, 10.0);
    rig.finish()
}

#[test]
fn tls_is_offered_bound_required_and_checked() -> Result<()> {
    let (authority, stranger) = (Authority::new("ours")?, Authority::new("theirs")?);
    let secret = |by: &Authority| anyhow::Ok(Secret::new(&["unused"], &[by], &by.issue("127.0.0.1")?));
    let (of_nodes, of_proxy) = (secret(&authority)?.mount()?, secret(&authority)?.mount()?);
    let [nodes_folder, folder] = [&of_nodes, &of_proxy].map(|mount| mount.path().display().to_string());
    let primary = primary_with(NOTES)?;
    let config = format!("requireTls: true\nproxy: {{{PATIENT}}}");
    let replica =
        Tailrace::run(&primary)?.with_config(&config)?.with("--client-tls-dir", nodes_folder).started()?;
    let proxy = Tailrace::proxy(&replica)?.with_config(&config)?.with("--client-tls-dir", &folder);
    let proxy = proxy.with("--node-ca", format!("{folder}/ca.crt")).started()?;
    proxy.await_nodes(1)?;

    mentions(&refusal(&proxy.uri()), &["requires TLS"])?;
    let strict =
        format!("{}?sslmode=verify-full&channel_binding=require&sslrootcert={folder}/ca.crt", proxy.uri());
    assert_eq!(psql(&strict, PORT)?, port_of(&replica));
    assert!(psql(&strict.replace(PASSWORD, "wrong"), PORT).is_err());

    // The proxy now shows another authority's certificate, and no longer trusts the node's.
    of_proxy.replace(&secret(&stranger)?)?;
    let other_profile = format!("{strict}&options=-cwork_mem%3D5MB");
    proxy.until("the new certificate is shown", || {
        Ok(psql(&other_profile, PORT)? == primary.port.to_string())
    })?;
    proxy.finish()?;
    replica.finish()
}

#[test]
fn a_pooled_connection_admits_nobody_whom_the_primary_rejects() -> Result<()> {
    let rig = Rig::new(&format!("CREATE ROLE ann LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE banned;"))?;
    let (uri, direct) = (rig.proxy.uri_of("ann", PASSWORD), rig.primary.uri_of("ann", PASSWORD, "app"));
    let open = Session::connect(&uri)?;
    open.sql("SELECT pg_backend_pid()")?;
    for (object, words) in [("ROLE ann", "for role"), ("DATABASE app", "for database")] {
        rig.primary.sql(&format!("ALTER {object} CONNECTION LIMIT 1"))?;
        mentions(&refusal(&uri), &["too many connections", words])?;
        rig.primary.sql(&format!("ALTER {object} CONNECTION LIMIT -1"))?;
    }
    rig.primary.sql("ALTER ROLE ann CONNECTION LIMIT 2")?;
    let second = Session::connect(&uri)?;
    mentions(&refusal(&uri), &["too many connections"])?;
    assert_eq!(second.sql("/* tailrace: primary */ SELECT 1")?, "1");
    rig.primary.sql("ALTER ROLE ann CONNECTION LIMIT -1")?;

    let others = "host all all 127.0.0.1/32 scram-sha-256\nhost replication all 127.0.0.1/32 scram-sha-256";
    let reject = |who: &str| {
        rig.primary.write_file("pg_hba.conf", &format!("host all {who} all reject\n{others}"))?;
        rig.primary.control(&["reload"])
    };
    reject("ann")?;
    rig.proxy.until("the primary rejects her", || Ok(Session::connect(&direct).is_err()))?;
    mentions(&refusal(&uri), &["pg_hba.conf"])?;
    reject("+banned")?;
    rig.proxy.until("the primary admits her", || Ok(Session::connect(&direct).is_ok()))?;
    let _pooled = Session::connect(&uri)?;
    rig.primary.sql("GRANT banned TO ann")?;
    mentions(&refusal(&uri), &["pg_hba.conf"])?;
    assert_eq!(open.sql("/* tailrace: primary */ SELECT 1")?, "1");

    // The primary admits the proxy's connection, and would not admit the client's own.
    let secret = Secret::new(&["unused"], &[], &Authority::new("ours")?.issue("127.0.0.1")?).mount()?;
    let with_tls =
        Tailrace::proxy(&rig.replica)?.with("--client-tls-dir", secret.path().display().to_string());
    rig.primary.write_file("pg_hba.conf", &format!("hostssl all ann all reject\n{others}"))?;
    rig.primary.control(&["reload"])?;
    let with_tls = with_tls.started()?;
    with_tls.await_nodes(1)?;
    let log_in =
        |mode: &str| psql(&format!("{}?sslmode={mode}", with_tls.uri_of("ann", PASSWORD)), "SELECT 1");
    assert_eq!(log_in("disable")?, "1");
    mentions(&format!("{:?}", log_in("require")), &["pg_hba.conf does not admit", "with TLS"])?;
    with_tls.finish()?;
    rig.finish()
}
