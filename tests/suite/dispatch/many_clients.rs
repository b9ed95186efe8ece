//! Many clients at once on loopback, some of them slow and some going away.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::io::AsyncWriteExt;
use tower_http_batch::RouterExt;
use tower_http_batch::client::BatchRequest;

use crate::support::formats::*;
use crate::support::*;

const CONNECTIONS: usize = 64;
const CALLS: usize = 250;

async fn connection(address: std::net::SocketAddr, client: usize, rounds: usize) -> usize {
    let (hyper, mut checked) = (Client::builder(TokioExecutor::new()).build_http(), 0);
    for round in 0..rounds {
        let mark = |call: usize| format!("{client}-{round}-{call}");
        let base = format!("http://{address}{}", ["", "/streamed"][client % 2]);
        let batch = match (client / 2 + round) % 6 {
            0 => BatchRequest::multipart(format!("{base}/batch")),
            1 => BatchRequest::json(format!("{base}/batch")),
            2 => BatchRequest::odata(format!("{base}/$batch")),
            3 => BatchRequest::multipart(format!("{base}/$batch")),
            amazon => {
                let each =
                    |call: &dyn Fn(usize) -> String| String::from_iter((1..=CALLS).map(call));
                let request = if amazon == 4 {
                    let query = each(&|call| format!("&T.{call}.V={}", mark(call)));
                    http::Request::get(format!("{base}/query?Action=T{query}"))
                        .body(Default::default())
                } else {
                    let calls = each(&|call| format!("<Request>={}=</Request>", mark(call)));
                    let body = format!("<Envelope><Body><T>{calls}</T></Body></Envelope>");
                    let request = http::Request::post(format!("{base}/soap"));
                    request.header("content-type", "text/xml").body(body.into())
                };
                let request = request.unwrap();
                let answer = read(hyper.request(request).await.unwrap()).await;
                let texts = each(&|call| format!("<Text>{}</Text>", mark(call)));
                let merged = format!("<TResponse>{texts}</TResponse>");
                assert!(answer.text().contains(&merged), "round {round:?}");
                checked += CALLS;
                continue;
            }
        };
        let batch = (1..CALLS).fold(batch.get(format!("{base}/panic")), |batch, call| {
            batch.get(format!("{base}/a?V={}", mark(call)))
        });
        if (client + round) % 7 == 0 {
            let mut upload = tokio::net::TcpStream::connect(address).await.unwrap();
            upload.write_all(b"POST /batch HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 999\r\n\r\n[{").await.unwrap();
            hyper
                .request(batch.to_request().unwrap())
                .await
                .unwrap()
                .frame()
                .await;
        }
        let response = hyper.request(batch.to_request().unwrap()).await.unwrap();
        if (client + round) % 5 == 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let responses = batch.read(response).await.unwrap();
        assert_eq!(responses[0].status(), 500, "round {round:?}");
        (1..CALLS)
            .for_each(|call| assert_eq!(responses[call].body(), &mark(call), "round {round:?}"));
        checked += CALLS;
    }
    checked
}

/// Returns the resident pages of the process after each wave, where the system tells them.
async fn soak(waves: usize, rounds: usize) -> Vec<usize> {
    let routes = axum::Router::new().fallback(async |uri: http::Uri, body: String| {
        tokio::task::yield_now().await;
        let in_query = uri.query().and_then(|query| query.rsplit('=').next());
        match in_query.or(body.split('=').nth(1)) {
            Some(mark) => mark.to_owned(),
            None => std::panic::resume_unwind(Box::new(())),
        }
    });
    let layer = every_format();
    let streamed = routes
        .clone()
        .with_batch(layer.clone().stream_answers(16).spawn_calls());
    let app = routes.with_batch(layer).nest_service("/streamed", streamed);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    let mut resident = Vec::new();
    for round in 0..waves {
        let clients: tokio::task::JoinSet<_> = (0..CONNECTIONS)
            .map(|client| connection(address, client, rounds))
            .collect();
        assert_eq!(
            clients.join_all().await.into_iter().sum::<usize>(),
            CONNECTIONS * rounds * CALLS,
            "round {round}"
        );
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
        resident.extend(
            statm
                .split(' ')
                .nth(1)
                .and_then(|pages| pages.parse::<usize>().ok()),
        );
    }
    resident
}

#[tokio::test(flavor = "multi_thread")]
async fn every_response_is_in_its_own_clients_slot() {
    soak(1, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a million calls; run it alone, as it watches the process's memory"]
async fn memory_levels_off_over_a_million_calls() {
    let resident = soak(8, 8).await;
    println!("resident pages after each wave: {resident:?}");
    assert!(resident[7] < resident[3] * 5 / 4);
}
