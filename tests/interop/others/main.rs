//! The client against servers that others wrote. `with_servers.py` starts them.

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value, json};
use tower::{Layer, ServiceExt};
use tower_http_batch::client::{BatchRequest, GatherLayer, Gathered, Targets};

fn variable(name: &str) -> String {
    std::env::var(name).expect("run this through `tests/interop/run`")
}

fn client<B: Body<Data: Send> + Send>() -> Client<HttpConnector, B> {
    Client::builder(TokioExecutor::new()).build_http()
}

fn request(method: &str, uri: String, body: Option<Value>) -> Request<Full<Bytes>> {
    let mut request = Request::builder().method(method).uri(uri);
    if body.is_some() {
        request = request.header("content-type", "application/json");
    }
    request
        .body(body.map_or(String::new(), |body| body.to_string()).into())
        .unwrap()
}

/// The status, and the body if it is JSON.
type Seen = (u16, Value);

async fn seen(response: Response<impl Body<Error: std::fmt::Debug>>) -> Seen {
    let (head, body) = response.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    (
        head.status.as_u16(),
        serde_json::from_slice(&body).unwrap_or_default(),
    )
}

async fn single(request: Request<Full<Bytes>>) -> Seen {
    seen(client().request(request).await.unwrap()).await
}

/// Sends the requests at once. The first `gathered` of them must travel in one batch.
async fn together(
    layer: GatherLayer,
    requests: Vec<Request<Full<Bytes>>>,
    gathered: usize,
) -> Vec<Seen> {
    let service = layer.layer(client());
    let sent = join_all(
        requests
            .into_iter()
            .map(|request| service.clone().oneshot(request)),
    );
    let mut all = Vec::new();
    for (index, response) in sent.await.into_iter().enumerate() {
        let response = response.unwrap();
        let size = response.extensions().get().map(Gathered::batch_size);
        assert_eq!(
            size,
            (index < gathered).then_some(gathered),
            "index {index:?}"
        );
        all.push(seen(response).await);
    }
    all
}

async fn in_turn(requests: Vec<Request<Full<Bytes>>>) -> Vec<Seen> {
    let mut all = Vec::new();
    for request in requests {
        all.push(single(request).await);
    }
    all
}

/// Returns each status, and what each body has at `pointers`.
fn shown(all: &[Seen], pointers: &[&str]) -> Vec<(u16, Vec<Option<Value>>)> {
    let at = |body: &Value| {
        pointers
            .iter()
            .map(|pointer| body.pointer(pointer).cloned())
            .collect()
    };
    all.iter()
        .map(|(status, body)| (*status, at(body)))
        .collect()
}

fn statuses(all: &[Seen]) -> Vec<u16> {
    all.iter().map(|(status, _)| *status).collect()
}

#[tokio::test]
async fn sap_cap_serves_gathered_requests_as_it_does_single_ones() {
    let root = variable("CAP") + "/odata/v4/shop";
    let book = |id: u8, title: &str| Some(json!({"ID": id, "title": title}));
    let at = |path: &str| format!("{root}/{path}");
    let reset = async || {
        in_turn(
            (1..=4)
                .map(|id| request("DELETE", at(&format!("Books({id})")), None))
                .collect(),
        )
        .await;
        in_turn(
            (1..=3)
                .map(|id| request("POST", at("Books"), book(id, "old")))
                .collect(),
        )
        .await;
    };
    let requests = || {
        vec![
            request("GET", at("Books?$filter=ID%20eq%201"), None),
            request("POST", at("Books"), book(4, "héllo ☃")),
            request("GET", at("Books(9)"), None),
            request("PATCH", at("Books(2)"), book(2, "new")),
            request("DELETE", at("Books(3)"), None),
        ]
    };
    let rows = async || single(request("GET", at("Books"), None)).await;
    let fields = ["/value", "/title", "/error/code"];
    reset().await;
    let (alone, rows_alone) = (in_turn(requests()).await, rows().await);
    assert_eq!(statuses(&alone), [200, 201, 404, 200, 204]);
    for (case, template) in [
        BatchRequest::odata(at("$batch")),
        BatchRequest::odata_multipart(at("$batch")),
    ]
    .into_iter()
    .enumerate()
    {
        reset().await;
        let gathered = together(GatherLayer::new(template.clone()), requests(), 5).await;
        assert_eq!(
            shown(&gathered, &fields),
            shown(&alone, &fields),
            "case {case}"
        );
        assert_eq!(rows().await, rows_alone, "case {case}");
    }
}

#[tokio::test]
async fn sap_cap_rolls_back_a_group() {
    let root = variable("CAP") + "/odata/v4/shop";
    let endpoint = format!("{root}/$batch");
    for (format, template) in [
        ("JSON", BatchRequest::odata(&endpoint)),
        ("multipart", BatchRequest::odata_multipart(&endpoint)),
    ] {
        let insert = |batch: BatchRequest| batch.post("Books", json!({"ID": 5})).group("g");

        let slots = insert(insert(template)).send(client()).await.unwrap();

        assert!(slots[1].status().as_u16() >= 400, "{format}: {slots:?}");
        let (status, _) = single(request("GET", format!("{root}/Books(5)"), None)).await;
        assert_eq!(status, 404, "{format}");
    }
}

#[tokio::test]
async fn fake_gcs_server() {
    let base = variable("GCS");
    let at = |name: &str| format!("{base}/storage/v1/b/box/o/{name}");
    single(request(
        "POST",
        format!("{base}/storage/v1/b"),
        Some(json!({"name": "box"})),
    ))
    .await;
    let reset = async || {
        for name in ["a", "b", "c"] {
            let upload = format!("{base}/upload/storage/v1/b/box/o?uploadType=media&name={name}");
            assert_eq!(
                single(request("POST", upload, Some(json!(name)))).await.0,
                200,
                "{name:?}"
            );
        }
    };
    let requests = || {
        vec![
            request("GET", at("a"), None),
            request("GET", at("missing"), None),
            request(
                "PATCH",
                at("b"),
                Some(json!({"metadata": {"note": "héllo ☃"}})),
            ),
            request("DELETE", at("c"), None),
        ]
    };
    let fields = ["/name", "/metadata", "/error/code"];
    let objects = async || {
        shown(
            &in_turn(["b", "c"].map(|name| request("GET", at(name), None)).into()).await,
            &fields,
        )
    };
    reset().await;
    let (alone, objects_alone) = (in_turn(requests()).await, objects().await);
    assert_eq!(statuses(&alone)[..3], [200, 404, 200]);
    reset().await;
    let layer = GatherLayer::new(BatchRequest::multipart(format!("{base}/batch/storage/v1")));
    let gathered = together(layer.targets(Targets::Path), requests(), 4).await;
    assert_eq!(shown(&gathered, &fields), shown(&alone, &fields));
    assert_eq!(objects().await, objects_alone);
}

#[tokio::test]
async fn azurite_blobs_serve_gathered_deletes_and_reject_gathered_reads() {
    let (container, sas) = (variable("BLOBS") + "/dummy/box", variable("CONTAINER_SAS"));
    let blob = |method, name: &str| request(method, format!("{container}/{name}?{sas}"), None);
    let create = format!("{container}?restype=container&{}", variable("ACCOUNT_SAS"));
    let sized = |mut request: Request<_>| {
        request.headers_mut().insert("content-length", 0.into());
        request
            .headers_mut()
            .insert("x-ms-blob-type", "BlockBlob".parse().unwrap());
        request
    };
    assert_eq!(single(sized(request("PUT", create, None))).await.0, 201);
    let reset = async || in_turn(["a", "b", "c"].map(|name| sized(blob("PUT", name))).into()).await;
    let requests = || {
        vec![
            blob("DELETE", "a"),
            blob("DELETE", "missing"),
            blob("DELETE", "b"),
            blob("GET", "c"),
        ]
    };
    let blobs =
        async || statuses(&in_turn(["a", "b", "c"].map(|name| blob("GET", name)).into()).await);
    reset().await;
    assert_eq!(
        (statuses(&in_turn(requests()).await), blobs().await),
        (vec![202, 404, 202, 200], vec![404, 404, 200])
    );

    reset().await;
    let endpoint = format!("{container}?restype=container&comp=batch&{sas}");
    let layer = GatherLayer::new(BatchRequest::odata_multipart(endpoint).max_calls(256))
        .targets(Targets::Path);
    let only_deletes = layer.clone().alone_if(|request| request.method != "DELETE");
    let gathered = together(only_deletes, requests(), 3).await;
    assert_eq!(
        (statuses(&gathered), blobs().await),
        (vec![202, 404, 202, 200], vec![404, 404, 200])
    );

    // The service rejects a batch of reads with a single part, which is not any caller's response.
    let service = layer.layer(client());
    for (case, response) in join_all([0; 2].map(|_| service.clone().oneshot(blob("GET", "c"))))
        .await
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            response.unwrap_err().refusal().unwrap().status(),
            400,
            "case {case}"
        );
    }
}

/// A table on Azurite.
struct Table(&'static str);

impl Table {
    async fn create(name: &'static str) -> Self {
        single(Self::request(
            "POST",
            "Tables",
            Some(json!({"TableName": name})),
        ))
        .await;
        Self(name)
    }

    fn url(path: &str) -> String {
        format!(
            "{}/dummy/{path}?{}",
            variable("TABLES"),
            variable("ACCOUNT_SAS")
        )
    }

    fn request(method: &str, path: &str, body: Option<Value>) -> Request<Full<Bytes>> {
        let mut request = request(method, Self::url(path), body);
        let accept = "application/json;odata=nometadata".parse().unwrap();
        request.headers_mut().insert("accept", accept);
        request
    }

    fn insert(&self, key: &str) -> Request<Full<Bytes>> {
        Self::request(
            "POST",
            self.0,
            Some(json!({"PartitionKey": "p", "RowKey": key})),
        )
    }

    async fn count(&self) -> usize {
        let (_, body) = single(Self::request("GET", &format!("{}()", self.0), None)).await;
        body["value"].as_array().unwrap().len()
    }
}

#[tokio::test]
async fn azurite_tables_commit_or_roll_back_a_group() {
    let table = Table::create("groups").await;
    let transaction = async |keys: &[&str]| {
        let template = BatchRequest::odata_multipart(Table::url("$batch"));
        let add = |batch: BatchRequest, key: &&str| batch.call(table.insert(key)).group("all");
        let slots = keys
            .iter()
            .fold(template, add)
            .send(client())
            .await
            .unwrap();
        Vec::from_iter(
            slots
                .iter()
                .map(|slot| slot.map(|slot| slot.status().as_u16())),
        )
    };

    assert_eq!(transaction(&["a", "b"]).await, [Some(201); 2]);
    assert_eq!(transaction(&["c", "a", "d"]).await, [None, Some(409), None]);
    assert_eq!(single(table.insert("a")).await.0, 409);
    assert_eq!(table.count().await, 2);
}

#[tokio::test]
async fn the_gathered_calls_that_azurite_tables_drop_get_errors() {
    let table = Table::create("gathered").await;
    let layer = GatherLayer::new(BatchRequest::odata_multipart(Table::url("$batch")));
    let service = layer.targets(Targets::Full).layer(client());

    let results = join_all(["e", "f"].map(|key| service.clone().oneshot(table.insert(key)))).await;

    assert_eq!(results[0].as_ref().unwrap().status(), 201);
    assert!(results[1].is_err());
    assert_eq!(table.count().await, 1);
}
