//! A relay between ingest and its primary, which can break the line, alter a value, or hold a copy back after
//! it has its lock and its snapshot.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use anyhow::Result;
use tailrace_e2e::{Tailrace, eventually};
use tailrace_testkit::{PASSWORD, Postgres};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Line {
    #[default]
    Sound,
    /// Connections are closed, and new ones too.
    Cut,
    /// Connections stay open and carry nothing, and never recover.
    Silent,
}

#[derive(Default)]
struct State {
    line: Line,
    /// Those made since the line last broke.
    clients: Vec<(TcpStream, Arc<AtomicBool>)>,
    /// The table whose rows may not pass.
    closed_to: Option<&'static str>,
    /// COPY commands caught since it was closed.
    caught: usize,
    /// A text that is to be replaced once, and with what.
    garbled: Option<[&'static str; 2]>,
    dropped: bool,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<State>>);

pub struct Gate {
    shared: Shared,
    port: u16,
}

impl Gate {
    /// An open gate, and a `run` that is not started yet and will connect through it.
    pub fn with_replica(primary: &Postgres) -> Result<(Self, Tailrace)> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let gate = Self { shared: Shared::default(), port: listener.local_addr()?.port() };
        let (shared, port) = (gate.shared.clone(), primary.port);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.state().dropped) {
                let shared = shared.clone();
                thread::spawn(move || shared.relay(&client, &TcpStream::connect(("127.0.0.1", port))?));
            }
        });
        let source = format!("postgres://postgres:{PASSWORD}@127.0.0.1:{}/app", gate.port);
        Ok((gate, Tailrace::run(primary)?.with("--source", source)))
    }

    pub fn close(&self, table: &'static str) {
        let mut state = self.shared.state();
        (state.closed_to, state.caught) = (Some(table), 0);
    }

    /// The next time that the primary sends this text, ingest gets the other, which is as long.
    pub fn garble(&self, sent: &'static str, received: &'static str) {
        self.shared.state().garbled = Some([sent, received]);
    }

    pub fn set_line(&self, line: Line) {
        let mut state = self.shared.state();
        state.line = line;
        state.break_connections();
    }

    pub fn await_copy(&self) -> Result<()> {
        eventually("a copy reaches the gate", || Ok(self.shared.state().caught > 0))
    }

    /// Returns how many COPY commands it caught.
    pub fn open(&self) -> usize {
        let mut state = self.shared.state();
        state.closed_to = None;
        std::mem::take(&mut state.caught)
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        *self.shared.state() = State { dropped: true, ..State::default() };
        // Wakes the listener.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl State {
    fn garble(&mut self, bytes: &mut [u8]) {
        if let Some([sent, received]) = self.garbled
            && let Some(at) = bytes.windows(sent.len()).position(|part| part == sent.as_bytes())
        {
            bytes[at..][..sent.len()].copy_from_slice(received.as_bytes());
            self.garbled = None;
        }
    }

    fn break_connections(&mut self) {
        for (client, is_mute) in self.clients.extract_if(.., |_| self.line != Line::Sound) {
            is_mute.store(true, Ordering::SeqCst);
            if self.line == Line::Cut {
                let _ = client.shutdown(Shutdown::Both);
            }
        }
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics under this lock")
    }

    fn relay(&self, client: &TcpStream, server: &TcpStream) -> io::Result<()> {
        let (held, is_mute) = (AtomicBool::new(false), Arc::<AtomicBool>::default());
        let mut state = self.state();
        state.clients.retain(|(_, is_mute)| Arc::strong_count(is_mute) > 1);
        state.clients.push((client.try_clone()?, is_mute.clone()));
        state.break_connections();
        drop(state);
        thread::scope(|scope| {
            scope.spawn(|| {
                pump(server, client, &is_mute, |answer| {
                    self.state().garble(answer);
                    while held.load(Ordering::SeqCst) && self.state().closed_to.is_some() {
                        thread::sleep(Duration::from_millis(5));
                    }
                })
            });
            pump(client, server, &is_mute, |request| {
                let (request, mut state) = (String::from_utf8_lossy(request), self.state());
                if request.contains(" TO STDOUT") || state.closed_to.is_none() {
                    let caught = state.closed_to.is_some_and(|table| request.contains(table));
                    held.store(caught, Ordering::SeqCst);
                    state.caught += usize::from(caught);
                }
            })
        })
    }
}

fn pump(
    mut from: &TcpStream,
    mut to: &TcpStream,
    is_mute: &AtomicBool,
    before_passing: impl Fn(&mut [u8]),
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        before_passing(&mut buffer[..length]);
        if !is_mute.load(Ordering::SeqCst) && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both)
}
