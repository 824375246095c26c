//! A writer on the primary and a reader on a replica. Both connect anew for each query.

use std::{fs, process::Child};

use anyhow::{Context, Result, ensure};
use tailrace_cluster::eventually;
use tempfile::NamedTempFile;

use super::{PATIENCE, primary::PSQL, replica::Replica, testbed::Testbed};

/// One transaction that changes every table, and keeps the sum of the balances.
pub const WRITE: &str = "
    WITH placed AS (INSERT INTO orders (note) VALUES (md5(random()::text)) RETURNING id),
         visited AS (INSERT INTO visits VALUES (now())),
         paid AS (UPDATE accounts SET balance = balance + CASE WHEN accounts.id = 1 THEN 7 ELSE -7 END
                  FROM placed WHERE accounts.id IN (1, 2 + placed.id % 299) RETURNING 1)
    SELECT count(*) = 2 FROM paid";
/// True of every state that the primary has been in.
const READ: &str = "
    SELECT (SELECT sum(balance) FROM accounts) = 30000
       AND (SELECT count(*) FROM orders) = 5000 + (SELECT count(*) FROM visits)";
/// Runs its arguments until the file `$0` is there.
const REPEAT: &str =
    r#"until [ -e "$0" ]; do "$@" 2>&1 || echo "failed at $(date +%T.%N)"; sleep 0.1; done; rm "$0""#;

/// Fails unless every query before, during and after `action` succeeds with the right answer, and the replica
/// then equals the primary.
pub fn under_load(bed: &Testbed, replica: &Replica, action: impl FnOnce() -> Result<()>) -> Result<()> {
    // By its end the Service routes to every node.
    replica.equals_primary()?;
    let clients =
        [Client::start(bed, "primary", &[WRITE])?, Client::start(bed, &replica.service(), &[READ])?];
    clients.iter().try_for_each(Client::goes_on)?;
    action()?;
    clients.iter().try_for_each(Client::goes_on)?;
    clients.into_iter().try_for_each(|client| client.finish(bed))?;
    replica.equals_primary()
}

pub struct Client {
    service: String,
    exec: Child,
    printed: NamedTempFile,
}

impl Client {
    pub fn start(bed: &Testbed, service: &str, queries: &[&str]) -> Result<Self> {
        let printed = NamedTempFile::new()?;
        let mut exec = bed.kubectl.command();
        exec.args(["exec", "client", "--", "sh", "-c", REPEAT, &format!("/tmp/stop-{service}")]);
        exec.args(PSQL).arg(service).args(queries.iter().flat_map(|query| ["--command", query]));
        let exec = exec.stdout(printed.reopen()?).spawn()?;
        Ok(Self { service: service.into(), exec, printed })
    }

    pub fn goes_on(&self) -> Result<()> {
        let lines = || anyhow::Ok(fs::read_to_string(&self.printed)?.lines().count());
        let before = lines()?;
        eventually(&format!("queries through {}", self.service), PATIENCE, || {
            ensure!(lines()? >= before + 3, "the client has stopped");
            Ok(())
        })
    }

    pub fn finish(mut self, bed: &Testbed) -> Result<()> {
        bed.primary.in_client(&["touch", &format!("/tmp/stop-{}", self.service)], "")?;
        let status = eventually("the client to end", PATIENCE, || {
            self.exec.try_wait()?.with_context(|| format!("a query through {} hangs", self.service))
        })?;
        ensure!(status.success(), "the client of {} ended with {status}", self.service);
        let printed = fs::read_to_string(&self.printed)?;
        let (right, wrong): (Vec<_>, Vec<_>) = printed.lines().partition(|line| *line == "t");
        ensure!(
            wrong.is_empty(),
            "beside {} right answers, the client of {} got {} other lines:\n{}",
            right.len(),
            self.service,
            wrong.len(),
            wrong[..wrong.len().min(30)].join("\n")
        );
        Ok(())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.exec.kill();
        let _ = self.exec.wait();
    }
}
