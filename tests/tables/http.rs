//! Tables from a local HTTPS server that misbehaves on demand.

use std::{
    io::{self, BufRead, BufReader, Write},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivateKeyDer};

use crate::{common::*, sidecar::*};

/// Gets the head of a request, in lower case.
type Script = Arc<dyn Fn(&str, &mut dyn Write) -> io::Result<()> + Send + Sync>;

struct Server {
    url: String,
    certificate: String,
    script: Arc<Mutex<Script>>,
}

fn reply(out: &mut dyn Write, head: &str, body: &[u8]) -> io::Result<()> {
    write!(out, "HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len())?;
    out.write_all(body)
}

impl Server {
    fn start() -> Server {
        let identity = rcgen::generate_simple_self_signed(["localhost".to_string()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
        #[expect(deprecated, reason = "it is the provider that the program has")]
        let config = ServerConfig::builder().with_no_client_auth();
        let config = Arc::new(config.with_single_cert(vec![identity.cert.der().clone()], key).unwrap());
        let script: Arc<Mutex<Script>> = Arc::new(Mutex::new(Arc::new(|_, _| Ok(()))));
        let ((listener, port), current) = (listener(), script.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
                let script = current.lock().unwrap().clone();
                thread::spawn(move || {
                    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
                    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                    _ = script(&head.join("\n").to_lowercase(), &mut stream);
                });
            }
        });
        Server { url: format!("https://localhost:{port}/vrps"), certificate: identity.cert.pem(), script }
    }

    fn set(&self, script: impl Fn(&str, &mut dyn Write) -> io::Result<()> + Send + Sync + 'static) {
        *self.script.lock().unwrap() = Arc::new(script);
    }

    fn serve(&self, count: u32) {
        self.set(move |_, out| reply(out, "200 OK", vrps(count).to_string().as_bytes()));
    }

    fn sidecar(&self, keys: &str) -> Sidecar {
        let mut sidecar = Sidecar::new();
        sidecar.scratch.file("ca.pem", &self.certificate);
        sidecar.start(&format!("vrps = [{{ source = {:?}, ca = \"ca.pem\", {keys} }}]", self.url));
        sidecar
    }
}

#[test]
fn no_failure_of_the_server_costs_the_last_good_table() {
    let server = Server::start();
    server.serve(3);
    let sidecar = server.sidecar("every = \"1s\", timeout = \"3s\", max_size = 1");
    sidecar.expect("vrps", 3);
    let survives = |cause: &str| {
        sidecar.expect_alarm("source-down", cause);
        sidecar.expect("vrps", 3);
    };
    server.set(|_, out| reply(out, "502 Bad Gateway", vrps(0).to_string().as_bytes()));
    survives("502 Bad Gateway");
    server.set(|_, out| reply(out, "200 OK", b"<html>Please log in</html>"));
    survives("error page");
    // What arrives is a good table by itself.
    server.set(|_, out| {
        write!(out, "HTTP/1.1 200 OK\r\nContent-Length: 900\r\n\r\nasn,prefix\n1,10.0.0.0/8\n")
    });
    survives("cut short");
    let endless = |pause, filler: Vec<u8>| {
        move |_: &str, out: &mut dyn Write| {
            write!(out, "HTTP/1.1 200 OK\r\n\r\n{{\"roas\": [")?;
            loop {
                out.write_all(&filler)?;
                thread::sleep(Duration::from_millis(pause));
            }
        }
    };
    server.set(endless(0, vec![b' '; 4096]));
    survives("max_size");
    server.set(endless(50, vec![b' ']));
    survives("timeout");
    server.set(|_, out| {
        write!(
            out,
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n18\r\nasn,prefix\n1,10.0.0.0/8\n\r\n"
        )
    });
    survives("cut short");
    let bomb = gzip(format!("{{\"roas\": [{}]}}", " ".repeat(2 << 20)).as_bytes());
    server.set(move |_, out| reply(out, "200 OK", &bomb));
    survives("max_size");
    server.set(|_, out| reply(out, "302 Found\r\nLocation: http://127.0.0.1:1/", b""));
    survives("https only");

    server.serve(5);
    sidecar.expect("vrps", 5);
    sidecar.expect_no_alarm();
}

#[test]
fn requests_are_conditional_and_take_compression() {
    let server = Server::start();
    let requests = Arc::new(Mutex::new(Vec::new()));
    let seen = requests.clone();
    server.set(move |head, out| {
        seen.lock().unwrap().push(head.to_string());
        let about = "ETag: \"one\"\r\nLast-Modified: Sun, 20 Jul 2025 10:00:00 GMT";
        match head.contains("if-none-match: \"one\"") {
            true => write!(out, "HTTP/1.1 304 Not Modified\r\n\r\n"),
            false => reply(
                out,
                &format!("200 OK\r\nContent-Encoding: gzip\r\n{about}"),
                &gzip(&xz(vrps(2).to_string().as_bytes())),
            ),
        }
    });
    let sidecar = server.sidecar("every = \"1h\"");
    sidecar.expect("vrps", 2);
    for count in [2, 3] {
        sidecar.daemon().hurry();
        eventually(|| requests.lock().unwrap().len(), count);
    }
    let last = requests.lock().unwrap().pop().unwrap();
    for header in ["accept-encoding: gzip", "if-none-match: \"one\"", "if-modified-since: sun, 20 jul 2025"] {
        assert!(last.contains(header), "{last}");
    }
    assert_eq!(sidecar.alarms("source-down"), "");
    // A server that is up does not make an old table fresh.
    sidecar.expect_alarm("stale-table", &server.url);
    sidecar.expect("vrps", 2);
}

#[test]
fn a_server_with_an_unknown_certificate_is_refused_and_its_password_is_not_shown() {
    let server = Server::start();
    server.serve(1);
    let outcome = check(&["--vrps", &server.url.replace("://", "://me:secret@")], "");
    outcome.assert_refused(&[&server.url, "certificate"]);
    assert!(!outcome.stderr.contains("secret"));
}

#[test]
fn a_restart_while_the_server_is_down_has_the_last_table() {
    let server = Server::start();
    server.serve(4);
    let mut sidecar = server.sidecar("every = \"1s\"");
    sidecar.expect("vrps", 4);
    sidecar.wait_until_saved();
    server.set(|_, _| Ok(()));
    sidecar.start(&format!("vrps = [{{ source = {:?}, ca = \"ca.pem\" }}]", server.url));
    sidecar.expect_alarm("source-down", "last good contents stay");
    sidecar.expect("vrps", 4);
}
