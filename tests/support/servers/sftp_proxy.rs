//! A proxy that gives each connection an `sftp-server`, and treats its packets as the rules say.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use super::listener::Listener;
use super::{Control, Mishap};

const READ: u8 = 5;
/// The request's length and type come before it, and a path or handle after it.
const ID: std::ops::Range<usize> = 5..9;
/// How many more packets pass before [`Mishap::CutRequest`] strikes.
const PACKETS_BEFORE_CUT: usize = 3;

/// For each request under way, when its reply is due and what becomes of it.
type InFlight = Mutex<HashMap<Vec<u8>, (Instant, Option<Mishap>)>>;

pub(super) fn start(server: &'static Path, home: PathBuf, control: Control) -> Listener {
    Listener::start(move |client| {
        control.record("LOGIN".into());
        let mut command = Command::new(server);
        command.arg("-d").arg(&home);
        if control.rules().append_only {
            command.args(["-P", "remove,rmdir,posix-rename"]);
        }
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let (input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let in_flight = InFlight::default();
        // Whichever direction ends first ends the other.
        thread::scope(|scope| {
            scope.spawn(|| {
                let _ = pass_replies(output, client, &in_flight);
                client.shutdown(Shutdown::Both)
            });
            let _ = pass_requests(client, input, &in_flight, &control);
            let _ = client.shutdown(Shutdown::Both);
        });
        child.wait().map(drop)
    })
}

fn pass_requests(
    client: &TcpStream,
    mut server: ChildStdin,
    in_flight: &InFlight,
    control: &Control,
) -> io::Result<()> {
    let mut client = BufReader::new(client);
    server.write_all(&read_packet(&mut client)?)?;
    let mut packets_left = usize::MAX;
    while packets_left > 0 {
        packets_left -= 1;
        let mut packet = read_packet(&mut client)?;
        let mishap = describe(&packet).and_then(|request| {
            control.record(request);
            control.draw()
        });
        match mishap {
            Some(Mishap::Error) => break,
            Some(Mishap::Stall) => return io::copy(&mut client, &mut io::sink()).map(drop),
            Some(Mishap::CutRequest) => packets_left = PACKETS_BEFORE_CUT,
            _ => {}
        }
        if packet[4] == READ && control.is_unlucky() {
            let length = packet.last_chunk_mut().unwrap();
            *length = u32::from_be_bytes(*length).div_ceil(2).to_be_bytes();
        }
        let due = Instant::now() + control.rules().delay;
        let mut in_flight = in_flight.lock().unwrap();
        in_flight.insert(packet[ID].to_vec(), (due, mishap));
        control.note_in_flight(in_flight.len());
        drop(in_flight);
        server.write_all(&packet)?;
    }
    Ok(())
}

fn pass_replies(
    server: ChildStdout,
    mut client: &TcpStream,
    in_flight: &InFlight,
) -> io::Result<()> {
    let mut server = BufReader::new(server);
    client.write_all(&read_packet(&mut server)?)?;
    // The server is read ahead, or a reply that is held back would hold up later requests too.
    let (sender, packets) = std::sync::mpsc::channel();
    thread::spawn(move || while read_packet(&mut server).is_ok_and(|p| sender.send(p).is_ok()) {});
    for packet in packets {
        let (due, mishap) = in_flight.lock().unwrap()[&packet[ID]];
        thread::sleep(due.saturating_duration_since(Instant::now()));
        in_flight.lock().unwrap().remove(&packet[ID]);
        match mishap {
            Some(Mishap::CutReply) => break,
            Some(Mishap::ShortReply) => return client.write_all(&packet[..packet.len() / 2]),
            _ => client.write_all(&packet)?,
        }
    }
    Ok(())
}

fn describe(packet: &[u8]) -> Option<String> {
    let verb = match packet[4] {
        3 => "OPEN",
        11 => "OPENDIR",
        13 => "REMOVE",
        18 => "RENAME",
        _ => return None,
    };
    let (length, rest) = packet[ID.end..].split_first_chunk()?;
    let path = &rest[..u32::from_be_bytes(*length) as usize];
    Some(format!("{verb} {}", String::from_utf8_lossy(path)))
}

/// With its length in front.
fn read_packet(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let mut packet = vec![0; 4 + u32::from_be_bytes(length) as usize];
    packet[..4].copy_from_slice(&length);
    input.read_exact(&mut packet[4..])?;
    Ok(packet)
}
