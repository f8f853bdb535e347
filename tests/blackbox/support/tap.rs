//! Sits between a client and an OpenFlow switch, to see what passes and to step in at a chosen moment.
//!
//! The benchmarks use this file too, so it stands alone.

use std::io::{BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

pub(crate) const FLOW_STATS: u16 = 1;
pub(crate) const AGGREGATE: u16 = 2;
pub(crate) const GROUP_STATS: u16 = 6;
pub(crate) const MONITOR: u16 = 16;

/// The start of a message that has passed.
#[derive(Clone, Copy)]
pub(crate) struct Passed {
    pub(crate) is_request: bool,
    pub(crate) kind: u8,
    /// The type of a multipart message.
    pub(crate) part: Option<u16>,
    pub(crate) bytes: usize,
    pub(crate) at: Instant,
}

type Hook = Box<dyn FnMut(&mut Vec<u8>) + Send>;

#[derive(Default)]
struct Shared {
    log: Vec<Passed>,
    clients: Vec<UnixStream>,
    is_cut: bool,
}

#[derive(Clone)]
pub(crate) struct Tap {
    pub(crate) target: String,
    shared: Arc<Mutex<Shared>>,
    hook: Arc<Mutex<Hook>>,
}

pub(crate) fn part_of(message: &[u8]) -> Option<u16> {
    matches!(message[1], 18 | 19).then(|| u16::from_be_bytes([message[8], message[9]]))
}

impl Tap {
    pub(crate) fn before(socket: String) -> Self {
        let path = format!("{socket}.tap");
        let listener = UnixListener::bind(&path).unwrap();
        let tap = Self {
            target: format!("unix:{path}"),
            shared: Arc::default(),
            hook: Arc::new(Mutex::new(Box::new(|_| {}))),
        };
        let this = tap.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().filter(|_| !this.shared.lock().unwrap().is_cut) {
                let Ok(switch) = UnixStream::connect(&socket) else { continue };
                this.shared.lock().unwrap().clients.push(client.try_clone().unwrap());
                this.relay(client.try_clone().unwrap(), switch.try_clone().unwrap(), true);
                this.relay(switch, client, false);
            }
        });
        tap
    }

    /// Calls `hook` with each request before it goes on.
    pub(crate) fn on_request(&self, hook: impl FnMut(&mut Vec<u8>) + Send + 'static) {
        *self.hook.lock().unwrap() = Box::new(hook);
    }

    /// What has passed since the last call.
    pub(crate) fn take_log(&self) -> Vec<Passed> {
        std::mem::take(&mut self.shared.lock().unwrap().log)
    }

    /// Closes all connections, and with `is_cut` takes no new ones.
    pub(crate) fn cut(&self, is_cut: bool) {
        let mut shared = self.shared.lock().unwrap();
        shared.is_cut = is_cut;
        shared.clients.drain(..).for_each(|client| drop(client.shutdown(Shutdown::Both)));
    }

    fn relay(&self, from: UnixStream, mut to: UnixStream, is_request: bool) {
        let this = self.clone();
        std::thread::spawn(move || {
            let mut from = BufReader::with_capacity(1 << 16, from);
            let mut pass = || {
                let mut message = vec![0; 8];
                from.read_exact(&mut message)?;
                message.resize(u16::from_be_bytes([message[2], message[3]]).into(), 0);
                from.read_exact(&mut message[8..])?;
                if is_request {
                    this.hook.lock().unwrap()(&mut message);
                }
                let passed = Passed {
                    is_request,
                    kind: message[1],
                    part: part_of(&message),
                    bytes: message.len(),
                    at: Instant::now(),
                };
                this.shared.lock().unwrap().log.push(passed);
                to.write_all(&message)
            };
            while pass().is_ok() {}
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}
