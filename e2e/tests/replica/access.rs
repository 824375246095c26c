//! Who gets in: Tailrace to the primary, users to a node, and callers to the API.

use std::fs;

use anyhow::Result;
use tailrace_e2e::{Session, TOKEN, Tailrace, api, run_to_end, sqlstate, tailrace};
use tailrace_proto::{
    GetCatalogRequest, GetStatusRequest, ReadFileRequest, RenewLeaseRequest, ResyncRequest, SubscribeRequest,
};
use tailrace_testkit::{PASSWORD, credentials::Authority, scratch};
use tonic::Code;

use crate::fixtures::{CHANGE_NOTES, NOTES, one_problem, primary_with};

#[test]
fn the_primary_is_reached_over_verified_tls_with_scram() -> Result<()> {
    let primary =
        primary_with(&format!("{NOTES} CREATE ROLE follower SUPERUSER LOGIN PASSWORD '{PASSWORD}';"))?;
    let trusted = Authority::new("trusted")?;
    let server = trusted.issue("127.0.0.1")?;
    primary.write_file("server.crt", &server.certificate)?;
    primary.write_file("server.key", &server.key)?;
    // The user `follower` has no way in without TLS.
    let rules =
        "hostssl all follower 127.0.0.1/32 scram-sha-256\nhost all postgres 127.0.0.1/32 scram-sha-256\n";
    primary.write_file("pg_hba.conf", rules)?;
    primary.configure(&["ssl = on"])?;
    primary.control(&["restart"])?;

    let folder = scratch()?;
    let root = folder.path().join("root.crt");
    let uri = primary.uri_of("follower", PASSWORD, "app");
    let source = format!("{uri}?sslmode=verify-full&sslrootcert={}", root.display());
    let replica = Tailrace::run(&primary)?.with("--source", source);
    fs::write(&root, Authority::new("a stranger")?.pem())?;
    one_problem(&run_to_end(&mut replica.command())?.failure()?, &["certificate"], &["sslrootcert"])?;

    fs::write(&root, trusted.pem())?;
    let replica = replica.synced()?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    assert_eq!(
        primary.sql("SELECT usename, ssl FROM pg_stat_replication JOIN pg_stat_ssl USING (pid)")?,
        "follower|t"
    );
    replica.finish()
}

/// The SQLSTATE with which a login is refused.
fn login_refusal(node: &Tailrace, user: &str, password: &str) -> Option<String> {
    Session::connect(&node.uri_of(user, password)).err().and_then(|error| sqlstate(&error).map(str::to_owned))
}

#[test]
fn a_node_logs_in_the_primarys_users() -> Result<()> {
    let primary = primary_with(&format!(
        "{NOTES}
         CREATE ROLE readers;
         GRANT SELECT ON notes TO readers;
         CREATE ROLE clerk LOGIN PASSWORD 'first' IN ROLE readers;
         CREATE ROLE locked_out NOLOGIN PASSWORD 'first';
         CREATE ROLE expired LOGIN PASSWORD 'first' VALID UNTIL '2001-01-01';"
    ))?;
    let replica = Tailrace::attach(&primary)?;
    let clerk = Session::connect(&replica.uri_of("clerk", "first"))?;
    assert_eq!(clerk.sql("SELECT current_user, current_database(), count(*) FROM notes")?, "clerk|app|100");
    assert!(clerk.refusal("SELECT * FROM marks")?.starts_with("42501"));
    for (user, password, code) in [
        ("clerk", "wrong", "28P01"),
        ("postgres", "wrong", "28P01"),
        ("stranger", "first", "28P01"),
        ("expired", "first", "28P01"),
        ("locked_out", "first", "28000"),
    ] {
        assert_eq!(login_refusal(&replica, user, password).as_deref(), Some(code), "{user}");
    }

    primary.sql("ALTER ROLE clerk PASSWORD 'second'; REVOKE readers FROM clerk;")?;
    replica.sync()?;
    assert_eq!(login_refusal(&replica, "clerk", "first").as_deref(), Some("28P01"));
    let clerk = Session::connect(&replica.uri_of("clerk", "second"))?;
    assert!(clerk.refusal("SELECT * FROM notes")?.starts_with("42501"));
    replica.finish()
}

#[test]
fn every_call_of_the_api_needs_the_token() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let ingest = Tailrace::ingest(&primary)?.started()?;
    ingest.until("the right token is accepted", || Ok(api::status(ingest.api(), TOKEN)?.ready))?;

    let declared = include_str!("../../../proto/tailrace/v1/ingest.proto").matches("\n  rpc ").count();
    for wrong in ["wrong", &TOKEN[..TOKEN.len() - 1], &format!("{TOKEN}0")] {
        let errors = api::call(ingest.api(), wrong, async |client| {
            [
                client.subscribe(SubscribeRequest::default()).await.err(),
                client.renew_lease(RenewLeaseRequest::default()).await.err(),
                client.list_nodes(tailrace_proto::ListNodesRequest::default()).await.err(),
                client.poll(tailrace_proto::PollRequest::default()).await.err(),
                client.get_sequences(tailrace_proto::GetSequencesRequest::default()).await.err(),
                client.get_catalog(GetCatalogRequest::default()).await.err(),
                client.read_file(ReadFileRequest::default()).await.err(),
                client.report_damage(tailrace_proto::ReportDamageRequest::default()).await.err(),
                client.verify(tailrace_proto::VerifyRequest::default()).await.err(),
                client.get_status(GetStatusRequest::default()).await.err(),
                client.resync(ResyncRequest::default()).await.err(),
                client.cancel_resync(tailrace_proto::CancelResyncRequest::default()).await.err(),
                client.rebuild_graph(tailrace_proto::RebuildGraphRequest::default()).await.err(),
            ]
        })?;
        let codes = errors.map(|error| error.map(|status| status.code()));
        assert_eq!(codes.to_vec(), vec![Some(Code::Unauthenticated); declared]);
    }

    let mut status = tailrace(&["status", "--api", ingest.api()])?;
    one_problem(
        &run_to_end(status.env("TAILRACE_TOKEN", "another-token-0123456789"))?.failure()?,
        &["token"],
        &["TAILRACE_TOKEN"],
    )?;
    ingest.finish()
}
