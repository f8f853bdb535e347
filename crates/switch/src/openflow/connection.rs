//! One OpenFlow connection. Threads of its own read and write, so echo requests are answered whatever the agent does.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use foldhash::HashMap;
use socket2::Socket;
use tokio::sync::Notify;

use super::wire::{self, HEADER_BYTES, Message, Request, Version};

/// How long a switch may take to reply.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// With more messages waiting the socket is no longer read, and the switch pauses its monitor.
const MAX_WAITING: usize = 1 << 16;
/// A reply larger than a table of some four million entries is a fault.
const MAX_REPLY_BYTES: usize = 512 << 20;

/// A whole message, with the transaction id of the request that it answers.
type Incoming = Result<(u32, Message)>;

pub(super) struct Connection {
    socket: Socket,
    version: Version,
    outbox: Sender<Vec<u8>>,
    inbox: Receiver<Incoming>,
    next_xid: u32,
}

impl Connection {
    /// Agrees on a version. From then on, `news` is notified of what the switch says unasked.
    pub(super) fn open(mut socket: Socket, news: Arc<Notify>) -> Result<Self> {
        let mut hello = Vec::new();
        Request::Hello.encode(Version::V14, 0, &mut hello);
        socket.write_all(&hello)?;
        socket.set_read_timeout(Some(HELLO_TIMEOUT))?;
        let version = match Message::decode(read_message(&mut socket)?.into()) {
            Ok((_, Message::Hello(Some(version)))) => version,
            Ok((_, Message::Hello(None) | Message::Refusal(_))) => {
                bail!("it speaks neither OpenFlow 1.3 nor 1.4; on Open vSwitch, add one to the bridge's `protocols`")
            }
            _ => bail!("it does not speak OpenFlow"),
        };
        socket.set_read_timeout(None)?;

        let ((outbox, unsent), (received, inbox)) = (mpsc::channel::<Vec<u8>>(), mpsc::sync_channel(MAX_WAITING));
        let (mut writer, reader, echoes) = (socket.try_clone()?, socket.try_clone()?, outbox.clone());
        thread::Builder::new()
            .name("openflow writer".to_owned())
            .spawn(move || unsent.iter().try_for_each(|bytes| writer.write_all(&bytes)))?;
        thread::Builder::new().name("openflow reader".to_owned()).spawn(move || {
            let failure = pump(reader, version, &received, &echoes, &news);
            // If nobody listens any more, the connection was closed from this side.
            let _ = received.send(Err(failure));
            news.notify_one();
        })?;
        Ok(Self { socket, version, outbox, inbox, next_xid: 1 })
    }

    /// Sends requests with consecutive transaction ids, and returns the first.
    pub(super) fn send(&mut self, requests: &[Request]) -> Result<u32> {
        // The id 0 is that of messages which answer nothing.
        let first = if self.next_xid.checked_add(requests.len() as u32).is_some() { self.next_xid } else { 1 };
        let mut bytes = Vec::new();
        (first..).zip(requests).for_each(|(xid, request)| request.encode(self.version, xid, &mut bytes));
        self.next_xid = first + requests.len() as u32;
        self.outbox.send(bytes).map_err(|_| anyhow!("the connection is closed"))?;
        Ok(first)
    }

    /// The next message, if one comes within `timeout`.
    pub(super) fn receive(&self, timeout: Duration) -> Result<Option<(u32, Message)>> {
        match self.inbox.recv_timeout(timeout) {
            Ok(incoming) => incoming.map(Some),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => bail!("the connection is closed"),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // This ends both threads. It fails only if the socket is closed already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

/// Passes messages on, with their parts put together, until that fails.
fn pump(
    socket: Socket,
    version: Version,
    received: &SyncSender<Incoming>,
    echoes: &Sender<Vec<u8>>,
    news: &Notify,
) -> anyhow::Error {
    let mut socket = BufReader::with_capacity(1 << 16, socket);
    let (mut unfinished, mut unfinished_bytes) = (HashMap::<u32, Vec<Vec<u8>>>::default(), 0);
    let mut pass_one = || -> Result<()> {
        let bytes = read_message(&mut socket)?;
        unfinished_bytes = if unfinished.is_empty() { 0 } else { unfinished_bytes } + bytes.len();
        if unfinished_bytes > MAX_REPLY_BYTES {
            bail!("a reply is larger than the limit of {MAX_REPLY_BYTES} bytes");
        }
        // Decoding would compete with a switch on the same host, so a long reply is taken in whole first.
        if let Some(xid) = Message::unfinished_reply(&bytes) {
            unfinished.entry(xid).or_default().push(bytes);
            return Ok(());
        }
        let (xid, part) = Message::decode(bytes.into())?;
        if let Message::EchoRequest(data) = part {
            let mut reply = Vec::new();
            Request::EchoReply(data).encode(version, xid, &mut reply);
            return Ok(echoes.send(reply)?);
        }
        let is_news = matches!(part, Message::Updates(_) | Message::FlowRemoved(_) | Message::PortStatus);
        let earlier = (!is_news).then(|| unfinished.remove(&xid)).flatten().unwrap_or_default();
        let mut parts =
            earlier.into_iter().map(|bytes| Message::decode(bytes.into()).map(|decoded| decoded.1)).chain([Ok(part)]);
        let mut message = parts.next().transpose()?.unwrap_or(Message::Other);
        parts.try_for_each(|part| part.map(|part| message.append(part)))?;
        received.send(Ok((xid, message))).map_err(|_| anyhow!("the connection is closed"))?;
        if is_news {
            news.notify_one();
        }
        Ok(())
    };
    loop {
        if let Err(failure) = pass_one() {
            return failure;
        }
    }
}

fn read_message(socket: &mut impl Read) -> Result<Vec<u8>> {
    let mut read = |bytes: &mut [u8]| {
        socket.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => anyhow!("the switch closed the connection"),
            ErrorKind::WouldBlock | ErrorKind::TimedOut => anyhow!("it does not answer in OpenFlow"),
            _ => error.into(),
        })
    };
    let mut header = [0; HEADER_BYTES];
    read(&mut header)?;
    let mut message = vec![0; wire::length_of(&header)?];
    message[..HEADER_BYTES].copy_from_slice(&header);
    read(&mut message[HEADER_BYTES..])?;
    Ok(message)
}
