//! Token files, mutual TLS on the API and their rotation, and `--database`.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use anyhow::{Result, ensure};
use tailrace_e2e::{Outcome, TOKEN, Tailrace, api, eventually, run_to_end, tailrace};
use tailrace_proto::SubscribeRequest;
use tailrace_testkit::{
    PASSWORD,
    credentials::{Authority, Mount, Secret},
    psql,
};
use tonic::Code;

use crate::{
    fixtures::{CHANGE_NOTES, LOST_INGEST, NOTES, command, joined, mentions, one_problem, primary_with},
    ingest_away::{READ, UNCACHED},
};

/// The one name in the certificates. It is never looked up.
const NAME: &str = "ingest.test";
const NEW_TOKEN: &str = "second-token-0123456789abcdef";

fn member_of(authority: &Authority) -> Result<Secret> {
    Ok(Secret::new(&[TOKEN], &[authority], &authority.issue(NAME)?))
}

fn variables(mount: &Mount) -> [(&'static str, String); 3] {
    [
        ("TAILRACE_TOKEN_FILE", mount.path().join("token").display().to_string()),
        ("TAILRACE_TLS_DIR", mount.path().display().to_string()),
        ("TAILRACE_TLS_NAME", NAME.to_owned()),
    ]
}

fn with_files(worker: Tailrace, mount: &Mount) -> Result<Tailrace> {
    let worker =
        variables(mount).into_iter().fold(worker, |worker, (name, value)| worker.with_env(name, value));
    worker.listening("--metrics-listen")
}

fn status_command(replica: &Tailrace, mount: &Mount) -> Result<Command> {
    let mut status = tailrace(&["status", "--api", replica.api()])?;
    status.env_remove("TAILRACE_TOKEN").envs(variables(mount));
    Ok(status)
}

fn status_as(replica: &Tailrace, secret: &Secret) -> Result<Outcome> {
    let mount = secret.mount()?;
    run_to_end(&mut status_command(replica, &mount)?)
}

fn await_in_force(worker: &Tailrace, secret: &Secret) -> Result<()> {
    let [token, ca, certificate, key] = secret.bytes();
    let expected = (200, format!("{}\n", tailrace_proto::fingerprint(token, ca, certificate, key)));
    worker.until("the files are in force", || {
        Ok(api::http_get(worker.flag("--metrics-listen"), "/credentials")? == expected)
    })
}

#[test]
fn only_holders_of_a_certificate_and_the_token_reach_the_api() -> Result<()> {
    let (primary, ours, another) =
        (primary_with(NOTES)?, Authority::new("ours")?, Authority::new("another")?);
    let secret = member_of(&ours)?;
    let mount = secret.mount()?;
    let ingest = with_files(Tailrace::ingest(&primary)?, &mount)?.started()?;
    let node = with_files(Tailrace::serve(&ingest)?, &mount)?.expecting(LOST_INGEST).synced()?;
    primary.sql(CHANGE_NOTES)?;
    node.same_tables()?;
    mentions(&status_as(&ingest, &secret)?.success()?, &["public.notes"])?;
    for verb in ["resync", "verify"] {
        let mut command = tailrace(&[verb, "--api", ingest.api(), "notes"])?;
        mentions(&run_to_end(command.envs(variables(&mount)))?.success()?, &["public.notes"])?;
    }

    let plain = command(&["status", "--api", ingest.api()])?.failure()?;
    one_problem(&plain, &["requires TLS", "client certificate"], &["TAILRACE_TLS_DIR"])?;
    for (secret, cause, fix) in [
        (
            Secret::new(&[TOKEN], &[&ours], &another.issue(NAME)?),
            "not signed by an authority in the server's",
            "ca.crt",
        ),
        (
            Secret::new(&[TOKEN], &[&another], &ours.issue(NAME)?),
            "server's certificate is not signed",
            "ca.crt",
        ),
        (Secret::new(&[TOKEN], &[&ours], &ours.issue_expired(NAME)?), "expired", "renew"),
        (Secret::new(&[NEW_TOKEN], &[&ours], &ours.issue(NAME)?), "token", "TAILRACE_TOKEN_FILE"),
    ] {
        one_problem(&status_as(&ingest, &secret)?.failure()?, &[cause], &[fix])?;
    }
    let unnamed = run_to_end(status_command(&ingest, &mount)?.env_remove("TAILRACE_TLS_NAME"))?;
    one_problem(&unnamed.failure()?, &["does not have the name 127.0.0.1"], &["TAILRACE_TLS_NAME"])?;

    let strangers = Secret::new(&[TOKEN], &[&ours], &another.issue(NAME)?).mount()?;
    let stranger = with_files(Tailrace::serve(&ingest)?, &strangers)?.expecting(LOST_INGEST).started()?;
    stranger.until("it says why it waits", || {
        mentions(&stranger.log(), &["refused this client's certificate", "Fix: "]).map(|()| true)
    })?;
    strangers.replace(&secret)?;
    stranger.same_tables()?;
    stranger.finish()?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn a_replica_without_tls_says_so() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let ingest = Tailrace::ingest(&primary)?.listening("--metrics-listen")?.started()?;
    ingest.until("it answers", || Ok(api::status(ingest.api(), TOKEN)?.ready))?;
    let refusal = status_as(&ingest, &member_of(&Authority::new("ours")?)?)?.failure()?;
    one_problem(&refusal, &[ingest.api(), "does not speak TLS"], &["TAILRACE_TLS_DIR"])?;
    assert_eq!(api::http_get(ingest.flag("--metrics-listen"), "/credentials")?.0, 404);
    ingest.finish()
}

#[test]
fn run_serves_tls_with_a_certificate_that_does_not_name_loopback() -> Result<()> {
    let (primary, ours) = (primary_with(NOTES)?, Authority::new("ours")?);
    let secret = member_of(&ours)?;
    let mount = secret.mount()?;
    let replica = with_files(Tailrace::run(&primary)?, &mount)?
        .with_env("TAILRACE_TLS_NAME", "")
        .with("--client-tls-dir", mount.path().display().to_string())
        .synced()?;
    primary.sql(CHANGE_NOTES)?;
    replica.same_tables()?;
    await_in_force(&replica, &secret)?;
    mentions(&status_as(&replica, &secret)?.success()?, &["public.notes"])?;

    let verified = format!(
        "postgres://postgres:{PASSWORD}@{NAME}:{}/app?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert={}",
        replica.flag("--listen").trim_start_matches("127.0.0.1:"),
        mount.path().join("ca.crt").display()
    );
    assert_eq!(psql(&verified, "SELECT count(*) FROM notes")?, "100");
    replica.finish()
}

#[test]
fn unusable_credentials_stop_a_start_before_it_touches_the_primary() -> Result<()> {
    let (primary, ours) = (primary_with(NOTES)?, Authority::new("ours")?);
    let good = member_of(&ours)?;
    let mount = good.mount()?;
    let replica = with_files(Tailrace::run(&primary)?, &mount)?;
    let refusal = || run_to_end(&mut replica.command())?.failure();

    let nameless = run_to_end(replica.command().env_remove("TAILRACE_TLS_DIR"))?.failure()?;
    one_problem(&nameless, &["TAILRACE_TLS_NAME is set"], &["TAILRACE_TLS_DIR"])?;
    let mut mismatched = good.clone();
    mismatched.0[3] = ours.issue(NAME)?.key;
    for (secret, cause, fix) in [
        (mismatched, ["TAILRACE_TLS_DIR", "tls.key is not the key"], "both"),
        (
            Secret::new(&[TOKEN], &[&ours], &ours.issue_expired(NAME)?),
            ["tls.crt", "expired at 2001"],
            "renew",
        ),
        (
            Secret::new(&[], &[&ours], &ours.issue(NAME)?),
            ["TAILRACE_TOKEN_FILE", "no token"],
            "one token a line",
        ),
    ] {
        mount.replace(&secret)?;
        one_problem(&refusal()?, &cause, &[fix])?;
    }
    mount.replace(&good)?;
    let absent = run_to_end(replica.command().arg("--client-tls-dir").arg(mount.path().join("absent")))?;
    one_problem(&absent.failure()?, &["cannot read", "absent"], &["--client-tls-dir"])?;
    fs::remove_file(mount.path().join("ca.crt"))?;
    one_problem(&refusal()?, &["cannot read", "ca.crt"], &["read it"])?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    replica.finish()
}

/// Runs `work` while a client reads all of `notes` again and again, and fails if one query does or the node
/// turns unready. `work` gets a function that waits for further answers.
fn under_a_reader(node: &Tailrace, work: impl FnOnce(&dyn Fn() -> Result<()>) -> Result<()>) -> Result<()> {
    let (answers, done) = (AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let session = node.session()?;
            while !done.load(Relaxed) {
                let count = session.sql("SELECT count(body) FROM notes")?;
                ensure!(count == "100", "notes has {count} rows");
                ensure!(api::http_get(node.flag("--metrics-listen"), "/readyz")?.0 == 200, "it is unready");
                answers.fetch_add(1, Relaxed);
            }
            Ok(())
        });
        let outcome = work(&|| {
            let enough = answers.load(Relaxed) + 5;
            eventually("the client reads on", || Ok(reader.is_finished() || answers.load(Relaxed) >= enough))
        });
        done.store(true, Relaxed);
        joined(reader).and(outcome)
    })
}

#[test]
fn the_authority_and_the_token_rotate_without_a_failed_query() -> Result<()> {
    let (primary, old, new) = (primary_with(NOTES)?, Authority::new("old")?, Authority::new("new")?);
    let (before, after) = (old.issue(NAME)?, new.issue(NAME)?);
    let first = Secret::new(&[TOKEN], &[&old], &before);
    let steps = [
        Secret::new(&[TOKEN, NEW_TOKEN], &[&old, &new], &before),
        Secret::new(&[NEW_TOKEN, TOKEN], &[&old, &new], &after),
        Secret::new(&[NEW_TOKEN], &[&new], &after),
    ];
    let (ingest_files, node_files) = (first.mount()?, first.mount()?);
    let mut ingest = with_files(Tailrace::ingest(&primary)?, &ingest_files)?.started()?;
    let node = with_files(Tailrace::serve(&ingest)?, &node_files)?.expecting(LOST_INGEST).synced()?;

    under_a_reader(&node, |await_answers| {
        for (at, step) in steps.iter().enumerate() {
            // Pods get a Secret's new files at different times, in either order.
            let mut workers = [(&ingest, &ingest_files), (&node, &node_files)];
            workers.rotate_left(at % 2);
            for (worker, files) in workers {
                files.replace(step)?;
                await_in_force(worker, step)?;
                primary.sql(CHANGE_NOTES)?;
                node.same_tables()?;
                await_answers()?;
            }
            status_as(&ingest, step)?.success()?;
        }
        Ok(())
    })?;

    ensure!(!node.log().contains(LOST_INGEST[0]), "the node warned of the rotation");

    let old_token = status_as(&ingest, &Secret::new(&[TOKEN], &[&new], &after))?.failure()?;
    one_problem(&old_token, &["token"], &["TAILRACE_TOKEN"])?;
    let old_certificate = status_as(&ingest, &Secret::new(&[NEW_TOKEN], &[&new], &before))?.failure()?;
    one_problem(&old_certificate, &["refused this client's certificate"], &["ca.crt"])?;

    // The node's connections date from before the rotation. New ones must be made with the new certificate.
    ingest.stop()?;
    ingest.start()?;
    primary.sql(CHANGE_NOTES)?;
    node.same_tables()?;
    ensure!(!(ingest.log() + &node.log()).contains(NEW_TOKEN), "a secret is in the log");
    node.finish()?;
    ingest.finish()
}

fn with_token_file(worker: Tailrace, mount: &Mount) -> Tailrace {
    worker.with_env("TAILRACE_TOKEN_FILE", mount.path().join("token").display().to_string())
}

#[test]
fn a_stream_ends_when_its_token_is_withdrawn() -> Result<()> {
    let (primary, ours) = (primary_with(NOTES)?, Authority::new("ours")?);
    let mount = member_of(&ours)?.mount()?;
    let ingest = with_token_file(Tailrace::ingest(&primary)?, &mount).started()?;
    ingest.until("it answers", || Ok(api::status(ingest.api(), TOKEN)?.ready))?;
    let end = api::call(ingest.api(), TOKEN, async |client| {
        let mut stream = client
            .subscribe(SubscribeRequest { node: "former".into(), ..Default::default() })
            .await?
            .into_inner();
        ensure!(stream.message().await?.is_some());
        mount.replace(&Secret::new(&[NEW_TOKEN], &[&ours], &ours.issue(NAME)?))?;
        loop {
            match stream.message().await {
                Ok(batch) => ensure!(batch.is_some(), "the stream ended without a reason"),
                Err(status) => return Ok(status.code()),
            }
        }
    })??;
    assert_eq!(end, Code::Unauthenticated);
    ingest.finish()
}

#[test]
fn a_fetch_gives_up_when_only_the_open_stream_works() -> Result<()> {
    let (primary, ours) = (primary_with(NOTES)?, Authority::new("ours")?);
    let (good, wrong) = (member_of(&ours)?, Secret::new(&[NEW_TOKEN], &[&ours], &ours.issue(NAME)?));
    let (ingest_files, node_files) = (good.mount()?, good.mount()?);
    let config = UNCACHED.replace("10m", "10s");
    let ingest = with_files(Tailrace::ingest(&primary)?, &ingest_files)?.with_config(&config)?.started()?;
    let node = with_files(Tailrace::serve(&ingest)?, &node_files)?.expecting(LOST_INGEST).synced()?;
    let node = node.expecting(&["cannot fetch what the query needs"]);
    node_files.replace(&wrong)?;
    await_in_force(&node, &wrong)?;
    let session = node.session()?;
    mentions(&session.refusal(&format!("SET statement_timeout = '2min'; {READ}"))?, &["58030"])?;

    node_files.replace(&good)?;
    node.until("it answers again", || Ok(session.sql(READ)? == "100"))?;
    node.finish()?;
    ingest.finish()
}

#[test]
fn broken_files_are_reported_once_and_change_nothing() -> Result<()> {
    const KEPT: &str = "keeping the credentials in force";
    let (primary, ours) = (primary_with(NOTES)?, Authority::new("ours")?);
    let (good, renewed) = (member_of(&ours)?, member_of(&ours)?);
    let mount = good.mount()?;
    let ingest = with_files(Tailrace::ingest(&primary)?, &mount)?.expecting(&[KEPT]).started()?;
    await_in_force(&ingest, &good)?;

    let mut half_renewed = good.clone();
    half_renewed.0[2] = renewed.0[2].clone();
    mount.replace(&half_renewed)?;
    ingest.until("it warns", || await_in_force(&ingest, &good).map(|()| ingest.log().contains(KEPT)))?;
    ingest.until("the old certificate serves", || Ok(status_as(&ingest, &good)?.status.success()))?;

    mount.replace(&renewed)?;
    await_in_force(&ingest, &renewed)?;
    assert_eq!(ingest.log().matches(KEPT).count(), 1);
    ingest.finish()
}

#[test]
fn the_database_flag_overrides_the_sources() -> Result<()> {
    let primary = primary_with(NOTES)?;
    let elsewhere = primary.uri_of("postgres", PASSWORD, "postgres");
    let on = |verb, database| command(&[verb, "--source", &elsewhere, "--database", database]);
    mentions(&on("check", "app")?.success()?, &["/app is ready"])?;
    mentions(&on("check", "absent")?.failure()?, &["absent", "Fix: "])?;

    let replica = Tailrace::run(&primary)?.with("--source", &elsewhere).with("--database", "app").synced()?;
    replica.same_tables()?;
    assert_eq!(primary.sql("SELECT database FROM pg_replication_slots")?, "app");
    replica.finish()?;
    eventually(
        "the slot is released",
        || Ok(primary.sql("SELECT active FROM pg_replication_slots")? == "f"),
    )?;
    mentions(&on("detach", "app")?.success()?, &["Dropped the slot"])?;
    assert_eq!(primary.sql("SELECT count(*) FROM pg_replication_slots")?, "0");
    Ok(())
}
