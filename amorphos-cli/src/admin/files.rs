//! The routes under `/v1/files`. Bytes stream through them, and are never held in memory whole.

use std::io;
use std::time::Duration;

use amorphos::files::{self, StoredFile};
use axum::Json;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;
use tokio_util::io::{ReaderStream, StreamReader};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Query};
use super::problem::Problem;
use super::schema;
use super::state::{Reply, Shared};
use crate::duration::{self, date};

const BYTES: &str = "application/octet-stream";
/// What curl calls any body, unless it is told otherwise.
const FORM: &str = "application/x-www-form-urlencoded";
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
const LARGEST_PAGE: u32 = 1000;
/// How long a refused upload is read on, since closing under a client's writes would lose our reply.
const LINGER: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct File {
    #[schema(value_type = schema::FileReference)]
    pub(crate) reference: files::Reference,
    /// Patterns of the other hosts that may read it.
    pub(crate) allow: Vec<String>,
    #[schema(format = DateTime)]
    pub(crate) stored: String,
    #[schema(required, format = DateTime)]
    pub(crate) expires: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FilePage {
    pub(crate) files: Vec<File>,
    /// What to give as `after` for the next page; null on the last.
    #[schema(required)]
    pub(crate) next: Option<u64>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    after: Option<u64>,
    /// From 1 to 1,000, which is the default.
    limit: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Readers {
    /// Patterns of hosts. With none, only this host reads.
    pub(crate) allow: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct FileId {
    id: String,
}

/// The part of `/v1/stats` on files.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct FileStats {
    sent_bytes: u64,
    fetched_bytes: u64,
    cache_bytes: u64,
    /// How many other hosts are making now.
    downloads: usize,
    pub(crate) fetches: Vec<Fetch>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Fetch {
    pub(crate) sha256: String,
    bytes: u64,
    pub(crate) fetched_bytes: u64,
}

impl From<files::FileStats> for FileStats {
    fn from(stats: files::FileStats) -> Self {
        let fetch = |fetch: files::Fetch| Fetch {
            sha256: fetch.file.sha256,
            bytes: fetch.file.bytes,
            fetched_bytes: fetch.fetched_bytes,
        };
        Self {
            sent_bytes: stats.sent_bytes,
            fetched_bytes: stats.fetched_bytes,
            cache_bytes: stats.cache_bytes,
            downloads: stats.downloads,
            fetches: stats.fetches.into_iter().map(fetch).collect(),
        }
    }
}

/// Store the body as a file, and get its reference
#[utoipa::path(post, path = "/v1/files", operation_id = "putFile",
    params(
        ("allow" = Option<Vec<String>>, Query, description = "A pattern of hosts that may read it."),
        ("name" = Option<String>, Query),
        ("type" = Option<String>, Query, description = "By default, the Content-Type."),
        ("keep" = Option<String>, Query, description = "How long it stays, such as `30d`.")),
    request_body(content_type = "application/octet-stream"),
    responses((status = OK, body = schema::FileReference)))]
pub(super) async fn put(
    State(admin): Shared,
    Query(options): Query<Vec<(String, String)>>,
    headers: HeaderMap,
    body: axum::body::Body,
) -> Reply<files::Reference> {
    let mut source = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
    let stored = store(admin.host.files(), options, &headers, &mut source).await;
    if stored.is_err() {
        let discard = async move { tokio::io::copy(&mut source, &mut tokio::io::sink()).await };
        tokio::spawn(tokio::time::timeout(LINGER, discard));
    }
    stored.map(Json)
}

async fn store(
    files: files::Files,
    options: Vec<(String, String)>,
    headers: &HeaderMap,
    source: impl AsyncRead + Send,
) -> Result<files::Reference, Problem> {
    let given = |name| headers.get(name)?.to_str().ok();
    if let Some(Ok(bytes)) = given(header::CONTENT_LENGTH).map(str::parse) {
        files.check_size(bytes)?;
    }
    let (mut put, mut readers) = (files.put(source), Vec::new());
    if let Some(media_type) = given(header::CONTENT_TYPE).filter(|given| *given != FORM) {
        put = put.media_type(media_type);
    }
    for (key, value) in options.iter().filter(|(_, value)| !value.is_empty()) {
        match key.as_str() {
            "allow" => readers.extend(value.split(',').map(String::from)),
            "name" => put = put.name(value),
            "type" => put = put.media_type(value),
            "keep" => put = put.keep(duration::parse(value).map_err(Problem::invalid)?),
            _ => {
                let known = "there are allow, name, type and keep";
                return Err(Problem::invalid(format!("no parameter {key:?}; {known}")));
            }
        }
    }
    Ok(put.allow(readers).await?)
}

/// Fetch and check a file, and then get its bytes
#[utoipa::path(post, path = "/v1/files/get", operation_id = "getFile",
    request_body = schema::FileReference,
    responses((status = OK, content_type = "application/octet-stream")))]
pub(super) async fn get(
    State(admin): Shared,
    Body(file): Body<files::Reference>,
) -> Result<impl IntoResponse, Problem> {
    let files = admin.host.files();
    // A shutdown need not wait, since the next try goes on from here.
    let fetched = admin.draining.run_until_cancelled(files.get(&file)).await;
    let reader = fetched.ok_or_else(|| Problem::unavailable("this host is stopping"))??;
    let headers = [
        (header::CONTENT_TYPE, BYTES.to_owned()),
        (header::CONTENT_DISPOSITION, "attachment".to_owned()),
        (header::CONTENT_LENGTH, file.bytes.to_string()),
    ];
    let chunks = ReaderStream::with_capacity(reader, CHUNK_BYTES);
    Ok((headers, axum::body::Body::from_stream(chunks)))
}

/// This host's own files, oldest first
#[utoipa::path(get, path = "/v1/files", operation_id = "listFiles",
    params(Paging), responses((status = OK, body = FilePage)))]
pub(super) async fn list(State(admin): Shared, Query(page): Query<Paging>) -> Reply<FilePage> {
    let most = page.limit.unwrap_or(LARGEST_PAGE).clamp(1, LARGEST_PAGE);
    let files = admin.host.files();
    let found = files.list(page.after.unwrap_or(0), most).await?;
    let shown = |file: &StoredFile| File {
        reference: file.reference.clone(),
        allow: file.readers.iter().map(ToString::to_string).collect(),
        stored: date(file.stored),
        expires: file.expires.map(date),
    };
    Ok(Json(FilePage {
        files: found.iter().map(shown).collect(),
        next: found.get(most as usize - 1).map(|last| last.number),
    }))
}

/// Replace a file's readers
#[utoipa::path(post, path = "/v1/files/{id}/allow", operation_id = "allowFile",
    params(("id" = String, Path)), request_body = Readers, responses((status = OK, body = FileId)))]
pub(super) async fn allow(
    State(admin): Shared,
    Path(id): Path<String>,
    Body(readers): Body<Readers>,
) -> Reply<FileId> {
    done(admin.host.files().allow(&id, readers.allow).await?, id)
}

/// Remove a file
#[utoipa::path(delete, path = "/v1/files/{id}", operation_id = "removeFile",
    params(("id" = String, Path)), responses((status = OK, body = FileId)))]
pub(super) async fn remove(State(admin): Shared, Path(id): Path<String>) -> Reply<FileId> {
    done(admin.host.files().remove(&id).await?, id)
}

fn done(existed: bool, id: String) -> Reply<FileId> {
    if !existed {
        let reason = format!("this host has no file {id:?}; see `amorphos files list`");
        return Err(Problem::new(StatusCode::NOT_FOUND, "not-found", reason));
    }
    Ok(Json(FileId { id }))
}
