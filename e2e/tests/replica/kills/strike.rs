//! Carries the kills out. A killed worker stays down until the next step needs it, which may arm it first.

use std::{thread, time::Duration};

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use tailrace_e2e::{Session, parent_of};
use tailrace_store::failpoint::Point;

use super::{
    plan::{Kill, Worker, worker_of},
    rig::Rig,
    watch::Part,
};

const ENDLESS_READ: &str = "SELECT sum((SELECT sum(balance) FROM lasting_accounts WHERE id > g % 7))
                            FROM (SELECT generate_series(1, 2000000000) g) endless";

impl Rig {
    pub(super) fn play(&mut self, round: &[Kill]) -> Result<()> {
        round.iter().try_for_each(|&kill| self.strike(kill).with_context(|| format!("at {kill:?}")))?;
        self.revive()?;
        self.await_recovery()
    }

    fn strike(&mut self, kill: Kill) -> Result<()> {
        match kill {
            Kill::At(point, time) => self.crash_at(point, time),
            Kill::Worker(worker) => self.kill_worker(worker),
            Kill::Postmaster => self.kill_postmaster(),
            Kill::Backend => self.kill_backend(),
            Kill::Primary => {
                self.await_a_moment()?;
                self.watch.trouble(Part::Primary);
                self.tally.count("the primary");
                self.primary.control(&["restart", "-m", "immediate"])
            }
        }
    }

    fn revive(&mut self) -> Result<()> {
        for worker in [Worker::Ingest, Worker::Agent] {
            if !self.process(worker).is_started() {
                self.start(worker, "")?;
            }
        }
        Ok(())
    }

    fn start(&mut self, worker: Worker, crash: &str) -> Result<()> {
        // The load would take an hour to fill a log file.
        let roll = self.random.random_range(1..60);
        self.process(worker).start_with_failpoint(&format!("early-log-roll@{roll},{crash}"))
    }

    /// Most moments are soon after the last event, when recovery is under way.
    fn await_a_moment(&mut self) -> Result<()> {
        self.revive()?;
        thread::sleep(Duration::from_secs_f64(1.2 * self.random.random::<f64>().powi(2)));
        Ok(())
    }

    fn expect_death(&mut self, worker: Worker) {
        for (its, part) in [(Worker::Ingest, Part::Ingest), (Worker::Agent, Part::Node)] {
            if its == worker || self.is_one_process() {
                self.watch.trouble(part);
            }
        }
    }

    fn kill_worker(&mut self, worker: Worker) -> Result<()> {
        self.await_a_moment()?;
        self.expect_death(worker);
        self.process(worker).kill()?;
        self.note_death(worker, "at a random moment")
    }

    fn crash_at(&mut self, point: Point, time: u32) -> Result<()> {
        let worker = worker_of(point.step);
        if self.process(worker).is_started() {
            self.kill_worker(worker)?;
        }
        self.expect_death(worker);
        let last_words = format!("crashing at failpoint {point}\n");
        let earlier = self.process(worker).log().matches(&last_words).count();
        self.start(worker, &format!("{point}@{time}"))?;
        self.revive()?;
        self.until(&format!("{point} fires"), || !self.of(worker).is_running())?;
        self.process(worker).await_crash()?;
        ensure!(self.of(worker).log().matches(&last_words).count() > earlier, "something else killed it");
        *self.tally.points.entry(point.to_string()).or_default() += 1;
        self.note_death(worker, "at a failpoint")
    }

    fn note_death(&mut self, worker: Worker, when: &str) -> Result<()> {
        let who = match worker {
            _ if self.is_one_process() => "ingest and the agent",
            Worker::Ingest => "ingest",
            Worker::Agent => "the agent",
        };
        // Sometimes only the process dies, so that a later cut finds what its successor took for durable.
        let disk = self.disk.as_mut().filter(|_| worker == Worker::Ingest && self.random.random_ratio(3, 4));
        let cut = disk.map(|disk| disk.cut_power(&mut self.random)).transpose()?;
        self.tally.count(&format!("{who}, {when}{}", cut.map_or("", |()| ", with a power cut")));
        Ok(())
    }

    fn kill_postmaster(&mut self) -> Result<()> {
        self.await_a_moment()?;
        let (_session, backend) = self.await_backend()?;
        self.kill_in_postgres(parent_of(backend)?, "a node's postmaster")
    }

    fn kill_backend(&mut self) -> Result<()> {
        self.await_a_moment()?;
        let (session, backend) = self.await_backend()?;
        // It ends with the backend, or with the node after a failure.
        thread::spawn(move || session.sql(ENDLESS_READ));
        thread::sleep(Duration::from_millis(self.random.random_range(0..100)));
        self.kill_in_postgres(backend, "a node's backend")
    }

    /// Returns once the server has gone, so that the next step does not take it for its successor.
    fn kill_in_postgres(&mut self, pid: i32, who: &str) -> Result<()> {
        self.watch.trouble(Part::Node);
        let restarts = |rig: &Self| rig.node().log().matches("the node starts again").count();
        let earlier = restarts(self);
        self.node().kill_descendant(pid)?;
        self.tally.count(who);
        self.until("the agent notices", || restarts(self) > earlier)
    }

    fn await_backend(&self) -> Result<(Session, i32)> {
        self.until("the node takes clients", || {
            thread::sleep(Duration::from_millis(50));
            self.node().session().is_ok()
        })?;
        let session = self.node().session()?;
        let pid = session.sql("SELECT pg_backend_pid()")?.parse()?;
        Ok((session, pid))
    }
}
