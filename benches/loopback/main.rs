//! Calls a second on loopback, against single requests and against a batch endpoint on Node.
//! Needs wrk, h2load, node and npm. Each load runs for three seconds.

#[path = "../work/mod.rs"]
mod work;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use axum::serve::ListenerExt;
use tower_http_batch::{BatchLayer, RouterExt};

const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

fn run(line: &str) -> String {
    let output = Command::new("sh")
        .args(["-c", line])
        .current_dir(SCRATCH)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "`{line}` failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn wrk(arguments: &str) -> f64 {
    let output = run(&format!(
        "wrk -t1 -d3s -H 'Authorization: Bearer 0123456789abcdef' -H 'User-Agent: benchmark' {arguments}"
    ));
    assert!(!output.contains("Non-2xx"), "{output}");
    output
        .split("Requests/sec:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn batches(url: &str, format: &str) -> f64 {
    let envelope = work::Envelope::new(format, 1000);
    std::fs::write(format!("{SCRATCH}/batch"), &envelope.body).unwrap();
    let script = format!(
        "wrk.method='POST' wrk.headers['Content-Type']='{}' wrk.body=io.open('batch','rb'):read('*a')",
        envelope.media
    );
    std::fs::write(format!("{SCRATCH}/batch.lua"), script).unwrap();
    1000.0 * wrk(&format!("-c4 -s batch.lua {url}/batch"))
}

fn serve(app: axum::Router) -> String {
    let runtime = work::runtime();
    let listener = runtime
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    std::thread::spawn(move || runtime.block_on(axum::serve(listener, app).into_future()));
    url
}

fn main() {
    let (plain, batched) = (
        serve(work::router()),
        serve(work::router().with_batch(BatchLayer::new())),
    );
    let http1 = wrk(&format!("-c32 {plain}/item/1"));
    let passed = wrk(&format!("-c32 {batched}/item/1"));
    let output = run(&format!(
        "h2load -D3 -c2 -m100 -H 'Authorization: Bearer 0123456789abcdef' {plain}/item/1"
    ));
    let http2: f64 = output
        .split(" req/s")
        .next()
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();

    std::fs::write(
        format!("{SCRATCH}/fastify.cjs"),
        include_str!("fastify.cjs"),
    )
    .unwrap();
    run("npm install --silent --prefix . --ignore-scripts --no-audit fastify@5.12.10");
    let mut node = Command::new("node")
        .arg("fastify.cjs")
        .current_dir(SCRATCH)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url = BufReader::new(node.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    // The first run warms Node's compiler.
    let fastify = [0; 2].map(|_| batches(&url, "json"))[1];
    node.kill().and_then(|()| node.wait()).unwrap();

    println!(
        "single requests behind with_batch, over without: {:.2}",
        passed / http1
    );
    for format in ["multipart", "json"] {
        let calls = batches(&batched, format);
        let [http1, http2, fastify] = [http1, http2, fastify].map(|other| calls / other);
        println!(
            "{format}: {calls:.0} calls/s; times HTTP/1.1 {http1:.1}, HTTP/2 {http2:.1}, Fastify {fastify:.1}"
        );
    }
}
