//! How to subscribe and publish on a server: URL and body templates.

use std::io::Write;
use std::net::{SocketAddr, ToSocketAddrs};
use std::rc::Rc;

use anyhow::{Context, Result, bail};

/// Text in which `{topic}` stands for a topic's number and `{data}` for a payload.
#[derive(Clone)]
pub struct Template(Vec<Piece>);

#[derive(Clone)]
enum Piece {
    Text(String),
    Topic,
    Data,
}

impl Template {
    pub fn new(text: &str) -> Self {
        Self::with_escape(text, str::to_owned)
    }

    fn with_escape(text: &str, escape: impl Fn(&str) -> String) -> Self {
        let mut pieces = Vec::new();
        for part in text.split("{topic}") {
            pieces.extend(part.split("{data}").flat_map(|text| [Piece::Text(escape(text)), Piece::Data]));
            pieces.pop();
            pieces.push(Piece::Topic);
        }
        pieces.pop();
        Self(pieces)
    }

    pub fn write(&self, out: &mut Vec<u8>, topic: usize, mut data: impl FnMut(&mut Vec<u8>)) {
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.extend_from_slice(text.as_bytes()),
                Piece::Topic => write_number(out, topic),
                Piece::Data => data(out),
            }
        }
    }
}

pub fn write_number(out: &mut Vec<u8>, number: usize) {
    write!(out, "{number}").expect("writing to a Vec cannot fail");
}

fn percent_encode(text: &str) -> String {
    let encode = |byte: u8| match byte {
        _ if byte.is_ascii_graphic() && !br#""<>\^`{|}"#.contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

/// A URL template, and the headers to send with it.
#[derive(Clone)]
pub struct Endpoint {
    pub tls: bool,
    pub authority: String,
    pub host: String,
    pub address: SocketAddr,
    pub path: Template,
    pub headers: Vec<(String, String)>,
}

impl Endpoint {
    pub fn parse(url: &str) -> Result<Self> {
        let (tls, rest) = match url.split_once("://") {
            Some(("http", rest)) => (false, rest),
            Some(("https", rest)) => (true, rest),
            _ => bail!("the URL must start with http:// or https://"),
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port.parse().context("the port is not a number")?),
            _ => (authority, if tls { 443 } else { 80 }),
        };
        let host = host.trim_matches(['[', ']']);
        let addresses = (host, port).to_socket_addrs().with_context(|| format!("cannot resolve \"{host}\""))?;
        // `localhost` often names ::1 first, while servers often listen on 127.0.0.1 alone.
        let address = addresses.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{host} has no address"))?;
        let path = Template::with_escape(&format!("/{}", path.strip_prefix('/').unwrap_or(path)), percent_encode);
        Ok(Self { tls, authority: authority.into(), host: host.into(), address, path, headers: Vec::new() })
    }

    /// Sets a header, in place of any of that name.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name = name.to_ascii_lowercase();
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.into()));
        self
    }
}

/// How to open a stream.
#[derive(Clone)]
pub struct Subscribing {
    pub endpoint: Endpoint,
    /// Text in the body that shows a stream to be subscribed. If empty, the response's head does.
    pub ready: String,
    /// Streams on each HTTP/2 connection. `None` is HTTP/1.1.
    pub multiplex: Option<usize>,
    /// Whether the endpoint asks for all that was published since its topic's bookmark, or else ever.
    pub resumes: bool,
    /// The one topic that this is good for. With none, streams take the topics in turn.
    pub topic: Option<usize>,
    /// Makes it a long poll: `endpoint` gives the first position, and this is asked from then on.
    pub next_poll: Option<Rc<Endpoint>>,
    pub shared: Option<Shared>,
}

/// A shared connection, which is owed the events of every topic.
#[derive(Clone)]
pub struct Shared {
    /// What is posted to open it.
    pub body: String,
    /// It is open once the ready text has come so many times.
    pub subscriptions: usize,
}

impl Subscribing {
    pub fn new(endpoint: Endpoint, ready: &str) -> Self {
        let endpoint = endpoint.header("accept", "text/event-stream");
        Self {
            endpoint,
            ready: ready.into(),
            multiplex: None,
            resumes: false,
            topic: None,
            next_poll: None,
            shared: None,
        }
    }

    pub fn resuming(endpoint: Endpoint) -> Self {
        Self { resumes: true, ..Self::new(endpoint, "") }
    }

    pub fn polling(first: Endpoint, next: Endpoint) -> Self {
        Self { next_poll: Some(next.into()), endpoint: first.clone(), ..Self::new(first, "") }
    }

    pub fn of_topic(self, topic: usize) -> Self {
        Self { topic: Some(topic), ..self }
    }
}

/// How to POST events: a body is `open`, `batch` times `entry` with `separator` between them, and `close`.
#[derive(Clone)]
pub struct Publishing {
    pub endpoint: Endpoint,
    pub entry: Template,
    pub batch: usize,
    pub open: &'static str,
    pub separator: &'static str,
    pub close: &'static str,
    /// Events take topics at random, and not in turn.
    pub scatters: bool,
}

impl Publishing {
    pub fn new(endpoint: Endpoint, entry: &str) -> Self {
        Self { endpoint, entry: Template::new(entry), batch: 1, open: "", separator: "\n", close: "", scatters: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(template: &Template) -> String {
        let mut out = Vec::new();
        template.write(&mut out, 42, |out| out.push(b'7'));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_template_fills_in_its_placeholders_and_keeps_other_braces() {
        assert_eq!(expand(&Template::new(r#"{"to":"t{topic}","data":{data}}"#)), r#"{"to":"t42","data":7}"#);
        assert_eq!(expand(&Template::new("{data}{topic}{topic}")), "74242");
    }

    #[test]
    fn a_url_may_hold_json() {
        let endpoint = Endpoint::parse(r#"https://[::1]?c={"t{topic}":{}}"#).unwrap();
        assert_eq!(endpoint.address.to_string(), "[::1]:443");
        assert_eq!(expand(&endpoint.path), "/?c=%7B%22t42%22:%7B%7D%7D");
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        let error = |url| Endpoint::parse(url).err().unwrap().to_string();
        assert_eq!(error("127.0.0.1/events"), "the URL must start with http:// or https://");
        assert_eq!(error("http://127.0.0.1:x/events"), "the port is not a number");
    }
}
