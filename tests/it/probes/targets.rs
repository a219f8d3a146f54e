//! Targets that behave and misbehave, on loopback.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

use crate::support::{Process, free_port, until, write};

pub const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nready";

#[derive(Clone)]
pub enum Step {
    /// Reads to the end of a request's head, or of what a client sends first.
    Listen,
    Say(Vec<u8>),
    Trickle(Vec<u8>),
    Hang,
    /// Passes everything on to another address.
    Relay(String),
}

pub fn answers(bytes: impl AsRef<[u8]>) -> Vec<Step> {
    vec![Step::Listen, Step::Say(bytes.as_ref().to_vec())]
}

pub fn page(status: &str, header: &str, body: &[u8]) -> Vec<Step> {
    answers([format!("HTTP/1.1 {status}\r\n{header}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat())
}

/// Takes the steps on each connection, and then closes the socket without ending TLS.
pub async fn play(steps: Vec<Step>, tls: Option<Arc<rustls::ServerConfig>>) -> String {
    accept(move |stream| {
        let steps = steps.clone();
        let tls = tls.clone();
        async move {
            match tls {
                Some(config) => perform(&steps, tokio_rustls::TlsAcceptor::from(config).accept(stream).await?).await,
                None => perform(&steps, stream).await,
            }
        }
    })
    .await
}

pub async fn resets() -> String {
    accept(async |mut stream: TcpStream| {
        stream.read_u8().await?;
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))
    })
    .await
}

/// A proxy that wants the password `u:p`, and says 502 when it cannot connect.
pub async fn proxy() -> String {
    accept(async |mut stream: TcpStream| {
        let head = String::from_utf8(listen(&mut stream).await?).unwrap();
        if head.starts_with("OPTIONS") || !head.contains("Proxy-Authorization: Basic dTpw") {
            return stream.write_all(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n").await;
        }
        let to = head.split(' ').nth(1).unwrap().trim_start_matches("http://").trim_end_matches('/');
        let Ok(mut target) = TcpStream::connect(to).await else {
            return stream.write_all(b"HTTP/1.1 502 Gone\r\nContent-Length: 0\r\n\r\n").await;
        };
        match head.starts_with("CONNECT") {
            true => stream.write_all(b"HTTP/1.1 200 Connected\r\n\r\n").await?,
            false => target.write_all(head.as_bytes()).await?,
        }
        tokio::io::copy_bidirectional(&mut stream, &mut target).await.map(drop)
    })
    .await
}

async fn accept<F: Future<Output = std::io::Result<()>> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(serve(stream));
        }
    });
    address
}

async fn listen(stream: &mut (impl AsyncRead + Unpin)) -> std::io::Result<Vec<u8>> {
    let mut heard = Vec::new();
    while stream.read_buf(&mut heard).await? > 0 && heard[0].is_ascii_uppercase() {
        if heard.windows(4).any(|end| end == b"\r\n\r\n") {
            break;
        }
    }
    Ok(heard)
}

pub async fn perform(steps: &[Step], mut stream: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
    for step in steps {
        match step {
            Step::Listen => _ = listen(&mut stream).await?,
            Step::Say(bytes) => stream.write_all(bytes).await?,
            Step::Trickle(bytes) => {
                for byte in bytes {
                    stream.write_u8(*byte).await?;
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
            Step::Hang => _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?,
            Step::Relay(to) => {
                _ = tokio::io::copy_bidirectional(&mut stream, &mut TcpStream::connect(to).await?).await?
            }
        }
        stream.flush().await?;
    }
    Ok(())
}

/// Presents `NAME.pem`, and with `demands` wants a client certificate from `ca.pem`.
#[expect(deprecated, reason = "the provider is installed for the process")]
pub fn tls(directory: &Path, name: &str, demands: bool) -> Option<Arc<rustls::ServerConfig>> {
    drop(crate::support::http_builder());
    let certificate = |name: &str| CertificateDer::from_pem_file(directory.join(format!("{name}.pem"))).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate("ca")).unwrap();
    let verifier = match demands {
        true => rustls::server::WebPkiClientVerifier::builder(roots.into()).build().unwrap(),
        false => rustls::server::WebPkiClientVerifier::no_client_auth(),
    };
    let key = PrivateKeyDer::from_pem_file(directory.join(format!("{name}.key"))).unwrap();
    let builder = rustls::ServerConfig::builder().with_client_cert_verifier(verifier);
    Some(Arc::new(builder.with_single_cert(vec![certificate(name)], key).unwrap()))
}

/// A name server that sends the datagrams which `answer` makes of a question without its EDNS record.
pub async fn name_server(answer: fn(Vec<u8>) -> Vec<Vec<u8>>) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut buffer = [0; 512];
        while let Ok((_, peer)) = socket.recv_from(&mut buffer).await {
            let end = 12 + buffer[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
            for datagram in answer(buffer[..end].to_vec()) {
                socket.send_to(&datagram, peer).await.unwrap();
            }
        }
    });
    address
}

/// An answer with a response code, and the address 127.0.0.9 if that is 0.
pub fn dns_answer(mut question: Vec<u8>, code: u8) -> Vec<u8> {
    question[2..12].copy_from_slice(&[0x85, 0x80 | code, 0, 1, 0, (code == 0).into(), 0, 0, 0, 0]);
    if code == 0 {
        question.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 9]);
    }
    question
}

pub fn dns_alias(question: Vec<u8>) -> Vec<u8> {
    let mut answer = dns_answer(question, 0);
    answer.truncate(answer.len() - 14);
    answer.extend([0, 5, 0, 1, 0, 0, 0, 60, 0, 5, 3, b'1', b'2', b'7', 0]);
    answer
}

/// nginx with `good.pem`. The first address needs a client certificate. The second only asks, and drops requests.
pub async fn nginx(directory: &Path) -> (Process, [String; 2]) {
    let [strict, lax] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path .;")).concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {temporary}
         ssl_protocols TLSv1.3; ssl_certificate good.pem; ssl_certificate_key good.key; ssl_client_certificate ca.pem;
         server {{ listen {strict} ssl; ssl_verify_client on; return 200; }}
         server {{ listen {lax} ssl; ssl_verify_client optional; return 444; }} }}"
    );
    let mut command = std::process::Command::new("/usr/sbin/nginx");
    command.args(["-e", "stderr", "-c", &write(directory, "nginx.conf", config), "-p"]).arg(directory);
    let process = Process::start(&mut command, directory.join("nginx.log"));
    until("nginx", async || TcpStream::connect(&lax).await.is_ok()).await;
    (process, [strict, lax])
}
