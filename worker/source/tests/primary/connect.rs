use std::{fs, os::unix::fs::PermissionsExt};

use tailrace_client::ConnectionInfo;
use tailrace_model::{Lsn, PgXid, WireFormat};
use tailrace_source::{Session, Stream};
use tailrace_testkit::{PASSWORD, free_port, scratch};
use tokio::{io::AsyncWriteExt, net::TcpListener};

use crate::support::{PATIENCE, Primary, attach, log_in, refused, replica};

#[tokio::test]
async fn logs_in_by_each_method_and_explains_each_refusal() {
    let primary = Primary::start(&[]);
    primary.run(
        "CREATE USER scram SUPERUSER PASSWORD 'p@ss/w:ö rd'; CREATE USER plain SUPERUSER PASSWORD 'p@ss/w:ö rd';
         SET password_encryption = md5; CREATE USER hashed SUPERUSER PASSWORD 'p@ss/w:ö rd'",
    );
    let rules = "local all postgres trust
                 host all hashed 127.0.0.1/32 md5
                 host all plain 127.0.0.1/32 password
                 host all scram,postgres 127.0.0.1/32 scram-sha-256\n";
    primary.write_file("pg_hba.conf", rules).unwrap();
    let folder = primary.data_dir().display().to_string();
    primary.configure(&[&format!("unix_socket_directories = '{folder}'")]).unwrap();
    primary.control(&["restart"]).unwrap();
    let files = scratch().unwrap();
    let passfile = files.path().join("passwords");
    let passwordless = |user| format!("{}?passfile={}", primary.uri_of(user, "", "app"), passfile.display());

    for user in ["scram", "hashed", "plain"] {
        log_in(&format!("{}\n", primary.uri_of(user, "p%40ss%2Fw:%C3%B6%20rd", "app"))).await.unwrap();
        let wrong =
            refused(log_in(&primary.uri_of(user, "hunter2", "app")).await, "password auth", "Correct the");
        assert!(!wrong.is_transient() && !format!("{wrong:?}").contains("hunter2"));
        refused(log_in(&passwordless(user)).await, "asks for a password", "PGPASSWORD");
    }
    fs::write(&passfile, "*:*:app:scram:p@ss/w\\:ö rd\n").unwrap();
    fs::set_permissions(&passfile, fs::Permissions::from_mode(0o600)).unwrap();
    log_in(&passwordless("scram")).await.unwrap();

    let socket = format!("host='{folder}' port={} user=postgres password=unused dbname=app", primary.port);
    log_in(&socket).await.unwrap();
    refused(log_in(&format!("{socket} channel_binding=require")).await, "channel binding", "needs TLS");
    refused(log_in(&primary.uri_of("stranger", "x", "app")).await, "no pg_hba.conf entry", "pg_hba.conf");
    refused(
        log_in(&primary.uri_of("postgres", PASSWORD, "nope")).await,
        "\"nope\" does not",
        "database name",
    );
    refused(log_in(&format!("{}?sslmode=require", primary.uri())).await, "does not offer TLS", "sslmode");
}

#[tokio::test]
async fn finds_the_primary_among_several_hosts() {
    let primary = Primary::start(&[]);
    let standby = primary.standby(&[]).unwrap();
    let closed = free_port().unwrap();
    let among = |ports: &[u16]| {
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("postgres://postgres:{PASSWORD}@{}/app", hosts.join(","))
    };
    let session = log_in(&among(&[closed, standby.port, primary.port])).await.unwrap();
    assert_eq!(
        session.query_one("SELECT inet_server_port()", &[]).await.unwrap().get::<_, i32>(0),
        i32::from(primary.port)
    );

    let error = refused(log_in(&among(&[closed, standby.port])).await, "is a standby", "Point the source");
    assert!(error.is_transient() && error.problem().cause.contains(&closed.to_string()));
    let session = Session::connect(&ConnectionInfo::parse(&standby.uri()).unwrap()).await.unwrap();
    refused(session.probe(&replica("a")).await, "is a standby", "Point the source");
}

#[tokio::test]
async fn explains_a_closed_a_silent_and_a_foreign_port() {
    let uri = |port: u16, query: &str| format!("postgres://u:p@127.0.0.1:{port}/d?{query}");
    assert!(refused(log_in(&uri(free_port().unwrap(), "")).await, "refused", "host and port").is_transient());

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    refused(log_in(&uri(port, "connect_timeout=1")).await, "no answer in 1 s", "host and port");

    tokio::spawn(async move {
        let mut open = Vec::new();
        while let Ok((mut socket, _)) = listener.accept().await {
            let _ = socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await;
            open.push(socket);
        }
    });
    refused(log_in(&uri(port, "")).await, "not PostgreSQL", "are PostgreSQL's");
    let source = ConnectionInfo::parse(&uri(port, "sslmode=disable")).unwrap();
    let stream = Stream::open(&source, &replica("a"), Lsn(0), WireFormat::Binary, PATIENCE).await;
    refused(stream, "not in PostgreSQL's protocol", "are PostgreSQL's");
}

#[tokio::test]
async fn a_session_pins_its_settings_and_leaves_the_defaults_readable() {
    let primary = Primary::start(&[]);
    primary.run(
        "ALTER DATABASE app SET TimeZone = 'Asia/Tokyo';
         ALTER DATABASE app SET default_transaction_read_only = on;
         ALTER ROLE postgres SET default_transaction_isolation = serializable;
         ALTER ROLE postgres SET client_min_messages = error;
         ALTER ROLE postgres SET role = pg_monitor",
    );
    let session = log_in(&format!("{}?application_name=other", primary.uri())).await.unwrap();
    let settings = "SELECT concat_ws(' ', setting, reset_val, current_setting('transaction_isolation'),
                                     current_setting('application_name'), current_user,
                                     current_setting('client_min_messages'))
                    FROM pg_settings WHERE name = 'TimeZone'";
    let settings: String = session.query_one(settings, &[]).await.unwrap().get(0);
    assert_eq!(settings, "UTC Asia/Tokyo read committed tailrace postgres warning");
    session.emit_marker().await.unwrap();
}

#[tokio::test]
async fn a_probe_reads_the_position_and_the_slot_and_takes_no_xid() {
    let primary = Primary::start(&["autovacuum = off"]);
    let session = Session::connect(&primary.source).await.unwrap();
    let first = session.probe(&replica("a")).await.unwrap();
    let identity =
        "SELECT system_identifier, datname, oid FROM pg_control_system(), pg_database WHERE datname = 'app'";
    assert_eq!(
        format!("{}|{}|{}", first.system_id, first.database, first.database_oid),
        primary.run(identity)
    );
    assert_eq!(first.slot, None);
    assert_eq!(PgXid(primary.run("SELECT pg_current_xact_id()").parse().unwrap()), first.snapshot.xmax());

    let confirmed = attach(&primary.source, "a").await.unwrap();
    let marker = session.emit_marker().await.unwrap();
    let probe = session.probe(&replica("a")).await.unwrap();
    assert!(confirmed < marker && marker < probe.wal_lsn);
    assert_eq!(probe.slot.map(|slot| (slot.confirmed_lsn, slot.lost)), Some((Some(confirmed), false)));

    primary.control(&["restart"]).unwrap();
    assert!(session.probe(&replica("a")).await.unwrap_err().is_transient());
}

#[tokio::test]
async fn dropping_a_session_ends_its_query() {
    let primary = Primary::start(&[]);
    let session = Session::connect(&primary.source).await.unwrap();
    let sleepers = "(SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
    let asleep = format!("{sleepers} = 1");
    tokio::select! {
        outcome = session.batch_execute("SELECT pg_sleep(600)") => panic!("{outcome:?}"),
        () = primary.until(&asleep) => {}
    }
    drop(session);
    primary.until(&format!("{sleepers} = 0")).await;
}
