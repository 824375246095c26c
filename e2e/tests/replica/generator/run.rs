//! One seed: sessions that take turns, in an order that the seed decides.

use std::{path::PathBuf, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tailrace_e2e::{TOKEN, api};
use tailrace_proto::ResyncRequest;
use tonic::Code;

use super::{
    Tally, compare,
    draw::Draw,
    objects,
    rig::{Pair, Rig},
    statements::{self, FAMILIES, Statement},
};
use crate::fixtures::Resync;

const SESSIONS: usize = 3;
/// The node is compared with the primary after each.
const ROUNDS: usize = 2;
const TURNS: usize = 90;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    Open { savepoints: u32 },
    Prepared,
}

struct Actor {
    sessions: Pair,
    state: State,
    superuser: bool,
}

/// Also that of its prepared transaction.
fn name(who: usize) -> String {
    format!("session {who}")
}

pub struct Run<'a> {
    seed: u64,
    rig: &'a mut Rig,
    tally: &'a mut Tally,
    random: StdRng,
    serial: u32,
    actors: Vec<Actor>,
    resyncs: Vec<Resync>,
    script: Vec<String>,
}

impl<'a> Run<'a> {
    pub fn new(seed: u64, rig: &'a mut Rig, tally: &'a mut Tally) -> Result<Self> {
        let actor = |who| {
            let sessions = rig.connect(&name(who))?;
            objects::prepare(&sessions.twin)?;
            Ok(Actor { sessions, state: State::Idle, superuser: true })
        };
        let actors = (0..SESSIONS).map(actor).collect::<Result<_>>()?;
        let random = StdRng::seed_from_u64(seed);
        Ok(Self { seed, rig, tally, random, serial: 0, actors, resyncs: vec![], script: vec![] })
    }

    pub fn script(&self) -> String {
        self.script.join("\n")
    }

    pub fn primary_log(&self) -> PathBuf {
        self.rig.primary.log_path()
    }

    pub fn play(&mut self) -> Result<()> {
        self.must(0, &statements::set_up(self.seed))?;
        self.become_team(0, true)?;
        for statement in statements::OPENING {
            self.perform(0, Some(("opening", statement)))?;
        }
        for _ in 0..ROUNDS {
            let mut who = 0;
            for _ in 0..TURNS {
                if self.random.random_ratio(1, 3) {
                    who = self.random.random_range(0..SESSIONS);
                }
                self.turn(who)?;
                self.disturb()?;
            }
            self.settle()?;
            self.script.push("-- compare".to_owned());
            self.tally.answers += compare::everything(self.rig, self.seed)?;
            self.rig.replica.check_log()?;
        }
        self.become_team(0, false)?;
        self.must(0, statements::TEAR_DOWN)?;
        self.must(0, "VACUUM pg_class, pg_attribute, pg_type, pg_depend, pg_proc, pg_constraint")
    }

    /// Returns whether the statement succeeded.
    fn run(&mut self, who: usize, sql: &str) -> Result<bool> {
        self.script.push(format!("/* {who} */ {sql};"));
        let mut ended = Vec::new();
        let outcome = self.rig.run(&self.actors[who].sessions, sql, |holder| {
            let Some(other) = (0..SESSIONS).find(|&other| name(other) == holder) else { return Ok(()) };
            let Actor { sessions, state, .. } = &self.actors[other];
            let end = if *state == State::Prepared {
                format!("COMMIT PREPARED '{holder}'")
            } else {
                "COMMIT".into()
            };
            self.script.push(format!("/* {other}, while {who} waits on the primary */ {end};"));
            ended.push(other);
            sessions.run(&end).map(drop)
        });
        self.tally.waits += ended.len();
        ended.into_iter().for_each(|other| self.actors[other].state = State::Idle);
        let failure = outcome?;
        self.script.extend(failure.iter().map(|code| format!("-- failed with {code}")));
        Ok(failure.is_none())
    }

    fn must(&mut self, who: usize, sql: &str) -> Result<()> {
        ensure!(self.run(who, sql)?, "the generator is wrong: {sql} failed on the twin too");
        Ok(())
    }

    fn enter(&mut self, who: usize, state: State, sql: &str) -> Result<()> {
        self.actors[who].state = state;
        self.must(who, sql)
    }

    fn become_team(&mut self, who: usize, team: bool) -> Result<()> {
        self.actors[who].superuser = !team;
        let mode = if self.random.random_ratio(1, 3) { "replica" } else { "origin" };
        let role = if team { format!("team{}", self.seed) } else { "DEFAULT".to_owned() };
        let change = format!("SET session_replication_role = {mode}; SET SESSION AUTHORIZATION {role}");
        self.must(who, &format!("RESET SESSION AUTHORIZATION; {change}"))
    }

    fn turn(&mut self, who: usize) -> Result<()> {
        let open = |savepoints| State::Open { savepoints };
        match (self.actors[who].state, self.random.random_range(0..100)) {
            (State::Idle, 0..10) => self.enter(who, open(0), "BEGIN"),
            (State::Idle, 10..17) => {
                self.enter(who, open(0), "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
            }
            (State::Idle, 17..23) => self.become_team(who, self.actors[who].superuser),
            (State::Open { savepoints }, 0..12) => self.enter(who, open(savepoints + 1), "SAVEPOINT s"),
            (State::Open { savepoints: 1.. }, 12..22) => self.must(who, "ROLLBACK TO s"),
            (State::Open { savepoints: held @ 1.. }, 22..26) => self.enter(who, open(held - 1), "RELEASE s"),
            (State::Open { .. }, 26..38) | (State::Prepared, _) => self.end(who),
            _ => self.perform(who, None),
        }
    }

    fn end(&mut self, who: usize) -> Result<()> {
        let verb = if self.random.random_ratio(1, 7) { "ROLLBACK" } else { "COMMIT" };
        match std::mem::replace(&mut self.actors[who].state, State::Idle) {
            State::Idle => Ok(()),
            State::Prepared => self.must(who, &format!("{verb} PREPARED '{}'", name(who))),
            State::Open { .. } if self.random.random_ratio(1, 6) => {
                if self.run(who, &format!("PREPARE TRANSACTION '{}'", name(who)))? {
                    self.actors[who].state = State::Prepared;
                }
                Ok(())
            }
            // A deferred constraint may fail it.
            State::Open { .. } => self.run(who, verb).map(drop),
        }
    }

    /// Draws a statement, of the given family or of any, and runs it.
    fn perform(&mut self, who: usize, given: Option<(&'static str, Statement)>) -> Result<()> {
        let Actor { ref sessions, state, superuser } = self.actors[who];
        let mut draw = Draw {
            random: &mut self.random,
            objects: &objects::read(&sessions.twin)?,
            serial: &mut self.serial,
            seed: self.seed,
            superuser,
            in_transaction: state != State::Idle,
        };
        let drawn = (0..1000).find_map(|_| {
            let family = FAMILIES.choose_weighted(draw.random, |family| family.weight).ok()?;
            let (name, statement) = given.unwrap_or((family.name, family.statement));
            Some((name, statement(&mut draw)?))
        });
        let (family, sql) = drawn.context("no statement can be drawn")?;
        // Most failures should leave the transaction's earlier work standing.
        let guarded = state != State::Idle && self.random.random_ratio(1, 3);
        if guarded {
            self.must(who, "SAVEPOINT guard")?;
        }
        let succeeded = self.run(who, &sql)?;
        self.tally.count(family, succeeded);
        match state {
            State::Open { .. } if guarded && succeeded => self.must(who, "RELEASE guard"),
            State::Open { .. } if guarded => self.must(who, "ROLLBACK TO guard; RELEASE guard"),
            State::Open { savepoints: 1.. } if !succeeded => self.must(who, "ROLLBACK TO s"),
            State::Open { .. } if !succeeded => self.enter(who, State::Idle, "ROLLBACK"),
            _ => Ok(()),
        }
    }

    /// Nothing here waits for the replica, which may itself be waiting for a session's lock.
    fn disturb(&mut self) -> Result<()> {
        let choice: usize = self.random.random_range(0..1_000_000);
        match choice % 2000 {
            0 => {
                self.script.push("-- kill and start the replica".to_owned());
                self.rig.replica.kill()?;
                self.resyncs.clear();
                self.rig.replica.start()
            }
            1..50 => self.request_resync(choice / 2000),
            // Lets the replica see more of the states in between.
            50..130 => {
                thread::sleep(Duration::from_millis(25));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn request_resync(&mut self, choice: usize) -> Result<()> {
        let address = self.rig.replica.api();
        // It may be starting.
        let Ok(status) = api::status(address, TOKEN) else { return Ok(()) };
        // One past the last stands for all.
        let table = status.tables.get(choice % (status.tables.len() + 1));
        let request = ResyncRequest {
            request_id: format!("{}-{}", self.seed, self.script.len()),
            tables: Vec::from_iter(table.map(|table| table.name.clone())),
        };
        self.script.push(format!("-- resync {:?}", request.tables));
        match api::call(address, TOKEN, async |client| client.resync(request.clone()).await)? {
            Ok(_) => self.resyncs.push(Resync(request)),
            // The table was just dropped, renamed or made unlogged, or the replica is starting.
            Err(refusal) => ensure!(
                matches!(refusal.code(), Code::NotFound | Code::FailedPrecondition | Code::Unavailable),
                refusal
            ),
        }
        Ok(())
    }

    /// Ends every transaction, after which every resync must end too.
    fn settle(&mut self) -> Result<()> {
        for who in 0..SESSIONS {
            while self.actors[who].state != State::Idle {
                self.end(who)?;
            }
        }
        for resync in self.resyncs.drain(..) {
            resync.finish(&self.rig.replica)?;
            self.tally.resyncs += 1;
        }
        Ok(())
    }
}
