//! Packet captures, in pcap or pcapng.

use std::fmt::Display;
use std::io::{Cursor, Read};
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use anyhow::Result;
use flowme_common::failure::{bad_input, unreadable};
use flowme_common::source::{Source, read_bytes, starts_with};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use crate::packet::{Frame, Link};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// A packet or a block must fit the buffer.
const BUFFER_BYTES: RangeInclusive<u64> = 1 << 17..=8_000_000;

/// A capture that can be played any number of times. A file is streamed; a pipe has to be kept in memory.
#[derive(Clone)]
pub struct Capture {
    source: Source,
    kept: Option<Arc<[u8]>>,
}

impl Capture {
    /// Opens a capture, and checks that it starts like one.
    pub fn open(source: &Source) -> Result<Self> {
        let kept = if source.file_size().is_some() { None } else { Some(read_bytes(source)?.into()) };
        let capture = Self { source: source.clone(), kept };
        capture.play(|_| ControlFlow::Break(()))?;
        Ok(capture)
    }

    /// Shows each frame to `visit`, until it breaks off.
    pub fn play(&self, mut visit: impl FnMut(Frame<'_>) -> ControlFlow<()>) -> Result<()> {
        let cannot_read = |error| unreadable(&self.source.to_string(), &error);
        let content: Box<dyn Read> = match &self.kept {
            Some(bytes) => Box::new(Cursor::new(Arc::clone(bytes))),
            None => self.source.open().map_err(cannot_read)?,
        };
        let (is_pcapng, content) = starts_with(content, &PCAPNG_MAGIC).map_err(cannot_read)?;
        if is_pcapng { self.play_pcapng(content, &mut visit) } else { self.play_pcap(content, &mut visit) }
    }

    fn play_pcap(&self, content: impl Read, visit: &mut dyn FnMut(Frame<'_>) -> ControlFlow<()>) -> Result<()> {
        let mut reader = PcapReader::with_capacity(content, self.buffer_bytes()).map_err(|_| self.not_a_capture())?;
        let link = self.link(reader.header().datalink)?;
        let mut played = 0;
        // Raw packets, since real captures break the rules on lengths and times that the checked ones enforce.
        while let Some(packet) = reader.next_raw_packet() {
            let packet = packet.map_err(|error| self.damaged(played, error))?;
            if visit(Frame::new(link, &packet.data, packet.orig_len)).is_break() {
                break;
            }
            played += 1;
        }
        Ok(())
    }

    fn play_pcapng(&self, content: impl Read, visit: &mut dyn FnMut(Frame<'_>) -> ControlFlow<()>) -> Result<()> {
        let mut reader = PcapNgReader::with_capacity(content, self.buffer_bytes()).map_err(|_| self.not_a_capture())?;
        let mut played = 0;
        while let Some(block) = reader.next_block() {
            let (block, state) = block.map_err(|error| self.damaged(played, error))?;
            let (interface, data, length) = match &block {
                Block::EnhancedPacket(packet) => (packet.interface_id as usize, &packet.data, packet.original_len),
                Block::SimplePacket(packet) => (0, &packet.data, packet.original_len),
                Block::Packet(packet) => (packet.interface_id.into(), &packet.data, packet.original_len),
                _ => continue,
            };
            let interface = state.interfaces().get(interface);
            let link =
                self.link(interface.ok_or_else(|| self.damaged(played, "it names an unknown interface"))?.linktype)?;
            // A simple packet block keeps its padding.
            if visit(Frame::new(link, &data[..data.len().min(length as usize)], length)).is_break() {
                break;
            }
            played += 1;
        }
        Ok(())
    }

    /// No more than the file calls for, as an agent may play it into thousands of switches at once.
    fn buffer_bytes(&self) -> usize {
        let size = self.source.content_size().map_or(u64::MAX, |size| size.saturating_add(1));
        size.clamp(*BUFFER_BYTES.start(), *BUFFER_BYTES.end()) as usize
    }

    fn link(&self, link: DataLink) -> Result<Link> {
        match link {
            DataLink::ETHERNET => Ok(Link::Ethernet),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Ok(Link::Ip),
            DataLink::LINUX_SLL => Ok(Link::LinuxCooked),
            _ if u32::from(link) == 276 => Ok(Link::LinuxCooked2),
            _ => Err(bad_input(format!(
                "{}: the link type {link:?} is not Ethernet, raw IP or Linux cooked",
                self.source
            ))),
        }
    }

    fn not_a_capture(&self) -> anyhow::Error {
        bad_input(format!("{} is not a pcap or pcapng capture", self.source))
    }

    fn damaged(&self, played: u64, cause: impl Display) -> anyhow::Error {
        bad_input(format!("{} is cut short or damaged at packet {}: {cause}", self.source, played + 1))
    }
}
