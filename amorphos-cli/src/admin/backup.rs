//! `POST /v1/backup`. The snapshot is sent to the caller, since the daemon may well be barred from
//! writing where the caller wants it.

use std::io;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use tokio::fs;
use tokio::io::AsyncReadExt;

use super::problem::Problem;
use super::state::Shared;

/// Always the same folder, so that what a crash leaves there goes with the next backup.
const SCRATCH: &str = "backup-in-progress";

/// A snapshot of the SQLite database
#[utoipa::path(post, path = "/v1/backup", operation_id = "backup",
    responses((status = OK, content_type = "application/vnd.sqlite3")))]
pub(super) async fn download(State(admin): Shared) -> Result<impl IntoResponse, Problem> {
    let store = admin.host.store().await?;
    if store.is_shared() {
        return Err(Problem::invalid(
            "this host's data is in PostgreSQL; back it up with pg_dump",
        ));
    }
    let _turn = admin.backup.lock().await;
    let folder = admin.data_dir.join(SCRATCH);
    let failed = |error| Problem::unavailable(format!("cannot use {}: {error}", folder.display()));
    let snapshot = async {
        _ = fs::remove_dir_all(&folder).await;
        fs::create_dir(&folder).await.map_err(failed)?;
        let path = folder.join("amorphos.db");
        store.backup(&path).await.map_err(Problem::unavailable)?;
        fs::File::open(path).await.map_err(failed)
    };
    let file = snapshot.await;
    // The open file outlives its name.
    _ = fs::remove_dir_all(&folder).await;
    let file = file?;
    let bytes = file.metadata().await.map_err(failed)?.len();
    let chunks = futures_util::stream::try_unfold(file, async |mut file| {
        let mut chunk = Vec::with_capacity(256 << 10);
        let read = file.read_buf(&mut chunk).await?;
        io::Result::Ok((read > 0).then_some((chunk, file)))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/vnd.sqlite3".to_owned()),
        (header::CONTENT_LENGTH, bytes.to_string()),
    ];
    Ok((headers, Body::from_stream(chunks)))
}
