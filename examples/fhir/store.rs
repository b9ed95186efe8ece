//! The server's single requests: create, read, delete, and list a type's resources.

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header::LOCATION};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use rusqlite::{Connection, OptionalExtension};
use serde_json::{Value, json};

use crate::bundle::{outcome, response};
use crate::hook::{Database, InGroup};

pub(crate) const TABLES: &str =
    "CREATE TABLE resources (id INTEGER PRIMARY KEY AUTOINCREMENT, type TEXT, json TEXT)";

pub(crate) fn routes(database: Database) -> Router {
    Router::new()
        .route("/fhir/{type}", get(list).post(create))
        .route("/fhir/{type}/{id}", get(read).delete(delete))
        .with_state(database)
}

struct Error(StatusCode, &'static str);

const NOT_FOUND: Error = Error(StatusCode::NOT_FOUND, "there is no such resource");

impl From<rusqlite::Error> for Error {
    fn from(_: rusqlite::Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, "the database failed")
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        answer(self.0, &outcome(self.1))
    }
}

fn answer(status: StatusCode, resource: &Value) -> Response {
    response(status, resource).map(Body::from)
}

fn with_id(id: i64, json: &str) -> Value {
    let mut resource: Value = serde_json::from_str(json).unwrap_or_default();
    resource["id"] = id.to_string().into();
    resource
}

async fn create(
    State(db): State<Database>,
    group: InGroup,
    Path(kind): Path<String>,
    Json(resource): Json<Value>,
) -> Result<impl IntoResponse, Error> {
    if resource["resourceType"] != kind || !kind.chars().all(|c| c.is_ascii_alphabetic()) {
        return Err(Error(
            StatusCode::BAD_REQUEST,
            "`resourceType` is not the type in the URL",
        ));
    }
    let json = resource.to_string();
    let insert = |db: &Connection| {
        db.prepare("INSERT INTO resources (type, json) VALUES (?, ?)")?
            .insert([&kind, &json])
    };
    let id = db.with(group, insert).await?;
    let location = [(LOCATION, format!("/fhir/{kind}/{id}"))];
    Ok((location, answer(StatusCode::CREATED, &with_id(id, &json))))
}

async fn read(
    State(db): State<Database>,
    group: InGroup,
    Path((kind, id)): Path<(String, i64)>,
) -> Result<Response, Error> {
    let sql = "SELECT json FROM resources WHERE type = ? AND id = ?";
    let select = |db: &Connection| db.query_row(sql, (kind, id), |row| row.get(0)).optional();
    let json: String = db.with(group, select).await?.ok_or(NOT_FOUND)?;
    Ok(answer(StatusCode::OK, &with_id(id, &json)))
}

async fn delete(
    State(db): State<Database>,
    group: InGroup,
    Path(key): Path<(String, i64)>,
) -> Result<StatusCode, Error> {
    let delete =
        |db: &Connection| db.execute("DELETE FROM resources WHERE type = ? AND id = ?", key);
    match db.with(group, delete).await? {
        0 => Err(NOT_FOUND),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}

async fn list(
    State(db): State<Database>,
    group: InGroup,
    Path(kind): Path<String>,
) -> Result<Response, Error> {
    let select = |db: &Connection| {
        let mut select = db.prepare("SELECT id, json FROM resources WHERE type = ?")?;
        let rows = select.query_map([kind], |row| {
            Ok(with_id(row.get(0)?, &row.get::<_, String>(1)?))
        })?;
        rows.collect::<Result<Vec<_>, _>>()
    };
    let resources = db.with(group, select).await?.into_iter();
    let entries = Value::from_iter(resources.map(|resource| json!({"resource": resource})));
    let bundle = json!({"resourceType": "Bundle", "type": "searchset", "entry": entries});
    Ok(answer(StatusCode::OK, &bundle))
}
