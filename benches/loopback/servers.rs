//! Calls a second on loopback, against single requests and against a batch endpoint on Node.
//! Needs wrk, h2load, node and npm. The loads take turns of two seconds, and each ratio is the
//! median over five rounds.

use std::convert::Infallible;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use axum::ServiceExt;
use axum::extract::Request;
use axum::response::Response;
use axum::serve::ListenerExt;
use tokio::runtime::Runtime;
use tower_http_batch::{BatchLayer, RouterExt};

use crate::work;

const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

fn shell(line: &str) -> String {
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
    let output = shell(&format!(
        "wrk -t1 -d2s -H 'Authorization: Bearer 0123456789abcdef' -H 'User-Agent: benchmark' {arguments}"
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

fn h2load(url: &str) -> f64 {
    let output = shell(&format!(
        "h2load -D2 -c2 -m100 -H 'Authorization: Bearer 0123456789abcdef' {url}"
    ));
    assert!(output.contains(" 0 4xx, 0 5xx"), "{output}");
    let (before, _) = output.split_once(" req/s").unwrap();
    before.rsplit(' ').next().unwrap().parse().unwrap()
}

/// Returns the rate that a batch would have if it cost nothing, its socket included.
fn plain_loop(runtime: &Runtime) -> f64 {
    let (mut router, paths, start) = (work::router(), work::paths(1000), Instant::now());
    for _ in 0..400 {
        runtime.block_on(work::plain_loop(&mut router, &paths));
    }
    400_000.0 / start.elapsed().as_secs_f64()
}

fn serve<S>(app: S) -> String
where
    S: tower::Service<Request, Response = Response, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
{
    let runtime = work::runtime();
    let listener = runtime
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    let server = axum::serve(listener, app.into_make_service()).into_future();
    std::thread::spawn(move || runtime.block_on(server));
    url
}

fn fastify() -> (Child, String) {
    std::fs::write(
        format!("{SCRATCH}/fastify.cjs"),
        include_str!("fastify.cjs"),
    )
    .unwrap();
    shell("npm install --silent --prefix . --ignore-scripts --no-audit fastify@5.12.10");
    let mut node = Command::new("node")
        .arg("fastify.cjs")
        .current_dir(SCRATCH)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let url = BufReader::new(node.stdout.take().unwrap()).lines().next();
    (node, url.unwrap().unwrap())
}

pub(crate) fn run(runtime: &Runtime) {
    let plain = serve(work::router());
    let routed = serve(work::router().with_batch(BatchLayer::new()));
    let direct = serve(work::router().into_batch_service(BatchLayer::new()));
    let (mut node, fastify) = fastify();
    // This warms Node's compiler.
    batches(&fastify, "json");
    let singles = |url: &str| wrk(&format!("-c32 {url}/item/1"));
    let loads: [(&str, &dyn Fn() -> f64); 8] = [
        ("HTTP/1.1", &|| singles(&plain)),
        ("HTTP/2", &|| h2load(&format!("{plain}/item/1"))),
        ("Fastify", &|| batches(&fastify, "json")),
        ("multipart", &|| batches(&routed, "multipart")),
        ("json", &|| batches(&routed, "json")),
        ("plain loop, in process", &|| plain_loop(runtime)),
        ("singles by with_batch", &|| singles(&routed)),
        ("singles by into_batch_service", &|| singles(&direct)),
    ];
    let rounds = [(); 5].map(|()| loads.map(|(_, load)| load()));
    node.kill().and_then(|()| node.wait()).unwrap();

    let median = |figure: &dyn Fn([f64; 8]) -> f64| {
        let mut figures = rounds.map(figure);
        figures.sort_by(f64::total_cmp);
        figures[2]
    };
    println!("calls a second; times those of HTTP/1.1, HTTP/2 and Fastify");
    for (load, (name, _)) in loads.iter().enumerate() {
        let rate = median(&|round| round[load]);
        let times = [0, 1, 2].map(|other| median(&|round| round[load] / round[other]));
        println!("{name:30} {rate:7.0}; {times:.2?}");
    }
}
