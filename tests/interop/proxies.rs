//! The manual's configurations for nginx and HAProxy, and what it says about others, on the real
//! programs.

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Child, Command};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tower_http_batch::{BatchLayer, RouterExt};

const HTTP_1_1: &str = "proxy_http_version 1.1;";
const HTTP_1_0: &str = "proxy_http_version 1.0;";

fn app() -> Router {
    let broken = async || {
        let start = stream::iter([Ok(Bytes::from(vec![b'x'; 300_000]))]);
        let end = stream::once(async {
            sleep(Duration::from_millis(100)).await;
            Err("reset")
        });
        Body::from_stream(start.chain(end))
    };
    Router::new()
        .route("/fast", get("quick"))
        .route("/blocked", get(std::future::pending::<()>))
        .route("/broken", get(broken))
        .route("/download", get([("x-accel-redirect", "/internal/file")]))
        .with_batch(BatchLayer::new().allow_unordered())
}

struct Proxy {
    process: Child,
    address: SocketAddr,
    _folder: tempfile::TempDir,
}

/// Returns the first block of code after `heading` in the manual.
fn recipe(heading: &str) -> &'static str {
    let page = include_str!("../../docs/deploying.md");
    let block = page.split_once(heading).unwrap().1.split("```").nth(1);
    block.unwrap().split_once('\n').unwrap().1
}

impl Proxy {
    /// Starts nginx with the manual's configuration, after `change` has been made to it.
    async fn nginx(change: impl Fn(&str) -> String) -> Self {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"));
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ access_log off; {} server {{ listen PROXY; {}
             location /internal/ {{ internal; return 200 file; }} }} }}",
            temporary.concat(),
            change(recipe("## Behind nginx")),
        );
        Self::start(
            "nginx",
            &["-e", "errors", "-c", "config", "-p", "."],
            config,
        )
        .await
    }

    async fn haproxy() -> Self {
        let defaults = recipe("## Behind HAProxy");
        let config = format!("{defaults}listen app\n bind PROXY\n server app 127.0.0.1:3000\n");
        Self::start("haproxy", &["-q", "-f", "config"], config).await
    }

    /// Starts the app and `program`, whose `config` has placeholders for the addresses of both.
    async fn start(program: &str, arguments: &[&str], config: String) -> Self {
        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let upstream = bind().await;
        let address = bind().await.local_addr().unwrap();
        let config = config
            .replace(
                "127.0.0.1:3000",
                &upstream.local_addr().unwrap().to_string(),
            )
            .replace("PROXY", &address.to_string());
        let upstream = upstream.tap_io(|socket| socket.set_nodelay(true).unwrap());
        tokio::spawn(axum::serve(upstream, app()).into_future());

        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("config"), config).unwrap();
        let mut command = Command::new(program);
        let process = command.args(arguments).current_dir(folder.path()).spawn();
        let mut proxy = Self {
            process: process.unwrap_or_else(|_| panic!("{program} is not on PATH")),
            address,
            _folder: folder,
        };
        while TcpStream::connect(address).await.is_err() {
            let has_ended = proxy.process.try_wait().unwrap().is_some();
            assert!(!has_ended, "{program} did not start");
            sleep(Duration::from_millis(20)).await;
        }
        proxy
    }

    async fn send(
        &self,
        request: impl FnOnce(reqwest::Client, String) -> reqwest::RequestBuilder,
    ) -> reqwest::Response {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        request(client, format!("http://{}", self.address))
            .send()
            .await
            .unwrap()
    }

    async fn batch(&self, paths: &[&str]) -> reqwest::Response {
        self.batch_in("identity", paths).await
    }

    async fn batch_in(&self, coding: &str, paths: &[&str]) -> reqwest::Response {
        let part = |path| format!("--b\r\nContent-ID: {path}\r\n\r\nGET {path}\r\n");
        let body = String::from_iter(paths.iter().map(part)) + "--b--";
        self.send(|client, base| {
            let request = client.post(base + "/batch").body(body);
            request
                .header("content-type", "multipart/mixed; boundary=b")
                .header("accept", "multipart/mixed; order=any")
                .header("accept-encoding", coding)
        })
        .await
    }

    /// Returns whether the fast call's part arrives within `seconds`, while the other is blocked.
    async fn passes_fast_part(&self, seconds: u64) -> bool {
        let arrival = async {
            let mut response = self.batch(&["/blocked", "/fast"]).await;
            let mut text = String::new();
            while !text.contains("quick\r\n--") {
                text += &String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap());
            }
        };
        timeout(Duration::from_secs(seconds), arrival).await.is_ok()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

#[tokio::test]
async fn a_fast_part_arrives_while_a_slow_call_is_blocked() {
    assert!(Proxy::nginx(str::to_owned).await.passes_fast_part(20).await);
}

#[tokio::test]
async fn a_broken_stream_arrives_as_an_error() {
    let nginx = Proxy::nginx(str::to_owned).await;

    assert!(nginx.batch(&["/broken"]).await.bytes().await.is_err());
}

#[tokio::test]
async fn with_http_1_0_parts_are_held_back_unless_buffering_is_turned_off() {
    let ignoring = format!("{HTTP_1_0} proxy_ignore_headers X-Accel-Buffering;");
    let buffered = Proxy::nginx(|location| location.replace(HTTP_1_1, &ignoring)).await;
    let unbuffered = Proxy::nginx(|location| location.replace(HTTP_1_1, HTTP_1_0)).await;

    assert!(!buffered.passes_fast_part(1).await);
    assert!(unbuffered.passes_fast_part(20).await);
}

#[tokio::test]
async fn with_http_1_0_a_broken_stream_arrives_as_a_complete_200() {
    let nginx = Proxy::nginx(|location| location.replace(HTTP_1_1, HTTP_1_0)).await;

    let response = nginx.batch(&["/broken"]).await;

    assert_eq!(response.status(), 200);
    assert!(response.text().await.unwrap().ends_with("xxx"));
}

#[tokio::test]
async fn a_calls_x_accel_redirect_is_shown_and_not_acted_on() {
    let nginx = Proxy::nginx(str::to_owned).await;

    let alone = nginx
        .send(|client, base| client.get(base + "/download"))
        .await;
    let batched = nginx.batch(&["/download"]).await.text().await.unwrap();

    assert_eq!(alone.text().await.unwrap(), "file");
    assert!(
        batched.contains("X-Accel-Redirect: /internal/file"),
        "{batched}"
    );
}

#[tokio::test]
async fn a_compressed_part_arrives_while_a_slow_call_is_blocked() {
    let nginx = Proxy::nginx(str::to_owned).await;
    let mut decoder = flate2::write::GzDecoder::new(Vec::new());

    let mut response = nginx.batch_in("gzip", &["/blocked", "/fast"]).await;

    assert_eq!(response.headers()["content-encoding"], "gzip");
    while !String::from_utf8_lossy(decoder.get_ref()).contains("quick\r\n--") {
        let chunk = timeout(Duration::from_secs(20), response.chunk()).await;
        decoder
            .write_all(&chunk.unwrap().unwrap().unwrap())
            .unwrap();
        decoder.flush().unwrap();
    }
}

#[tokio::test]
async fn a_batch_is_not_compressed_if_gzip_types_names_its_type() {
    let by_name = |config: &str| config.replace("gzip_types *", "gzip_types multipart/mixed");

    let response = Proxy::nginx(by_name)
        .await
        .batch_in("gzip", &["/fast"])
        .await;

    assert_eq!(response.headers().get("content-encoding"), None);
}

#[tokio::test]
async fn a_fast_part_arrives_through_haproxy_while_a_slow_call_is_blocked() {
    assert!(Proxy::haproxy().await.passes_fast_part(20).await);
}
