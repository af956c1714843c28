//! Answers the requests `open` and `read`. Only this host's own files are served, never the cache, and
//! every request checks afresh who may read. Nothing is kept between requests, so any replica can answer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use amorphos_core::{Failure, HostName};
use futures_util::TryStreamExt;

use super::own::Own;
use super::reference::{Reference, is_id};
use super::settings::{Access, Guard, Settings};
use super::transfers::Transfers;
use super::wire::{self, Data, Download, Open, Opened, PROTOCOL, Part, Read, SERVICE};
use crate::base::clock;
use crate::identity::token::{self, Claims};
use crate::rpc::{Context, Host, Protocol, Service};

const TICKET_SECONDS: i64 = 60;

pub(super) struct Server {
    pub(super) own: Arc<Own>,
    guard: Option<Guard>,
    /// Parts have a bound of their own, so that long downloads do not hold up small files.
    parts: Transfers,
    pub(super) downloads: Transfers,
    /// Whether the host serves HTTP at all.
    pub(super) has_route: AtomicBool,
    pub(super) sent_bytes: AtomicU64,
}

/// Where a file is downloaded. It is also the scope of the ticket, which so fits no other file.
pub(super) fn path(id: &str) -> String {
    format!("/{PROTOCOL}/{id}")
}

impl Server {
    pub(super) fn new(own: Arc<Own>, settings: &Settings) -> Self {
        Self {
            own,
            guard: settings.guard.clone(),
            parts: Transfers::new(64, 256),
            downloads: Transfers::new(16, 128),
            has_route: AtomicBool::new(false),
            sent_bytes: AtomicU64::new(0),
        }
    }

    pub(super) fn of(host: &Host) -> &Self {
        host.part::<Arc<Self>>()
    }

    /// The file `id`, if `reader` may read it now.
    pub(super) async fn readable(
        &self,
        host: &Host,
        reader: &HostName,
        id: &str,
    ) -> Result<Reference, Failure> {
        if !is_id(id) || !host.engine().admission.admits(reader) {
            return Err(wire::unknown_file().into());
        }
        let file = self.own.table.find(id).await?;
        let file = file.ok_or_else(wire::unknown_file)?;
        let is_listed = file.readers.iter().any(|pattern| pattern.covers(reader));
        let may_read = match &self.guard {
            _ if reader == host.name() => true,
            None => is_listed,
            Some(guard) => {
                let access = Access {
                    host: host.clone(),
                    reader: reader.clone(),
                    file: file.reference.clone(),
                    is_listed,
                };
                guard(access).await?
            }
        };
        let file = may_read.then_some(file.reference);
        Ok(file.ok_or_else(wire::unknown_file)?)
    }

    async fn part(
        &self,
        reader: &HostName,
        file: &Reference,
        range: Range<u64>,
    ) -> Result<Data, Failure> {
        let _permit = self.parts.admit(reader).map_err(Failure::overloaded)?;
        let chunks = self.own.objects().await?.read(file, range).await?;
        let data = chunks.try_collect::<Vec<_>>().await?.concat();
        self.sent_bytes.fetch_add(data.len() as u64, Relaxed);
        Ok(Data(data.into()))
    }
}

pub(super) fn protocol() -> Protocol {
    let files = Service::new(SERVICE)
        .action("open", open)
        .action("read", read);
    Protocol::new(PROTOCOL, "1.0.0").service(files)
}

async fn open(cx: Context, wanted: Open) -> Result<Opened, Failure> {
    let (host, reader) = (cx.host(), cx.sender().host());
    let server = Server::of(host);
    let file = server.readable(host, reader, &wanted.id).await?;
    let ours = wire::part_bytes(&host.limits().packet);
    let part_bytes = wanted.part_bytes.unwrap_or(ours).clamp(1, ours);
    let (mut data, mut download) = (None, None);
    if file.bytes <= part_bytes {
        data = Some(server.part(reader, &file, 0..file.bytes).await?);
    } else if server.has_route.load(Relaxed) {
        let claims = Claims {
            sub: reader.clone(),
            scope: path(&file.id),
            key: None,
            exp: clock::seconds() + TICKET_SECONDS,
        };
        let ticket = token::issue(&host.engine().identity.keyring(), &claims);
        let path = claims.scope;
        download = Some(Download { path, ticket });
    }
    Ok(Opened {
        sha256: file.sha256,
        bytes: file.bytes,
        part_bytes,
        data,
        download,
    })
}

async fn read(cx: Context, Read { id, offset, bytes }: Read) -> Result<Part, Failure> {
    let (host, reader) = (cx.host(), cx.sender().host());
    let server = Server::of(host);
    let file = server.readable(host, reader, &id).await?;
    if offset >= file.bytes || bytes == 0 {
        let reason = "`offset` must be within the file, and `bytes` more than 0";
        return Err(Failure::invalid_payload(reason));
    }
    let end = offset + bytes.min(wire::part_bytes(&host.limits().packet));
    let data = server.part(reader, &file, offset..end.min(file.bytes));
    Ok(Part { data: data.await? })
}
