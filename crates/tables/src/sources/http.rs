//! Follows a table on a web server, with conditional requests.

use std::{path::Path, sync::Arc, time::UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail};
use routewarden_base::{net::client, time};
use tokio::sync::oneshot;
use ureq::{
    ResponseExt,
    http::{HeaderName, HeaderValue, StatusCode, Uri, header},
};

use super::{Contents, Kind, Loaded, SourceSettings, remote::Reporter};
use crate::input;

/// The last good reply.
#[derive(Clone)]
struct Download {
    contents: Arc<Contents>,
    /// When the table was made, if it or its server says.
    made: Option<i64>,
    /// The headers that ask whether it has changed.
    conditions: Vec<(HeaderName, HeaderValue)>,
    /// Where the redirects ended.
    host: String,
}

pub async fn follow(source: SourceSettings, url: Uri, mut reporter: Reporter) {
    let mut last: Option<Download> = None;
    reporter.locate(&[client::host(&url)]).await;
    loop {
        let (sender, outcome) = oneshot::channel();
        let request = (source.clone(), url.clone(), last.clone());
        // Not `spawn_blocking`, for which the runtime would wait when the sidecar stops.
        let thread =
            std::thread::Builder::new().spawn(move || sender.send(fetch(&request.0, &request.1, request.2)));
        match outcome.await.unwrap_or_else(|_| Err(anyhow!("the download failed: {:?}", thread.err()))) {
            Ok(download) => {
                let as_of = download.made.unwrap_or_else(time::now);
                reporter.loaded(Loaded { contents: download.contents.clone(), as_of, lifetime: None });
                reporter.locate(&[client::host(&url), &download.host]).await;
                last = Some(download);
                reporter.reset_backoff();
                reporter.rest(source.every.0).await;
            }
            Err(error) => {
                reporter.failed(&error);
                reporter.back_off(source.every.0).await;
            }
        }
    }
}

fn fetch(source: &SourceSettings, url: &Uri, last: Option<Download>) -> Result<Download> {
    let agent = client::agent(url, &source.tls, source.timeout.0).context(source.name.clone())?;
    let mut request = agent.get(url).header(header::ACCEPT_ENCODING, "gzip");
    for (name, value) in last.iter().flat_map(|last| &last.conditions) {
        request = request.header(name, value);
    }
    let response = request.call().context(source.name.clone())?;
    match (response.status(), last) {
        (StatusCode::NOT_MODIFIED, Some(last)) => return Ok(last),
        (StatusCode::OK, _) => {}
        (status, _) => bail!("{}: the server answers {status}", source.name),
    }
    let host = client::host(response.get_uri()).to_string();
    let (head, body) = response.into_parts();
    let time = |name| {
        let time = httpdate::parse_http_date(head.headers.get(name)?.to_str().ok()?).ok()?;
        Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs() as i64)
    };
    let modified = time(header::LAST_MODIFIED);
    // A file can change again within the second that its time names (RFC 9110, section 8.8.2.2).
    let is_settled = modified.is_some_and(|modified| modified < time(header::DATE).unwrap_or_else(time::now));
    let conditions = [
        (header::IF_NONE_MATCH, header::ETAG, true),
        (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED, is_settled),
    ];
    let conditions = conditions.into_iter().filter(|(.., usable)| *usable);
    let conditions =
        conditions.filter_map(|(ask, told, _)| Some((ask, head.headers.get(told)?.clone()))).collect();

    let content = input::unpack(Path::new(&source.name), body.into_reader(), source.max_size)?;
    let (contents, generated) = Contents::read(source, content)?;
    // Signed records may rightly stay the same for months.
    let made = generated.or(modified).filter(|_| source.kind == Kind::Vrps);
    Ok(Download { contents: Arc::new(contents), made, conditions, host })
}
