//! One request's way through a channel: from what the caller gave to a job, and back.

use std::sync::Arc;
use std::time::Duration;

use http::header::UPGRADE;
use http::request::Parts;
use http::{Response, Version};

use super::body::ChannelBody;
use super::classifier::ChannelClassifier;
use super::grpc;
use super::methods::Methods;
use super::request::{ChannelRequest, Payload};
use crate::balance::hash_key;
use crate::body::BoxBody;
use crate::call::{ByMethod, Job, RequestOptions};
use crate::client::{Owner, frame_by_length, normalize_head};
use crate::error::{Error, ErrorKind, LONGEST_PERIOD};
use crate::sync::StripeRef;

/// Gives the hash of a request's key.
pub(super) type KeyOf = Box<dyn Fn(&Parts) -> Option<u64> + Send + Sync>;

/// What a channel adds to a client's settings.
pub(crate) struct Rules {
    pub(super) key_of: Option<KeyOf>,
    pub(crate) methods: Methods,
    pub(crate) replay_buffer: usize,
    pub(super) carries_grpc: bool,
}

impl Rules {
    pub(crate) fn set_key_header(&mut self, name: &str) -> Result<(), Error> {
        let invalid =
            |_| Error::config("key_header", format!("{name:?} is not the name of a header"));
        let name: http::HeaderName = name.trim().parse().map_err(invalid)?;
        self.key_of =
            Some(Box::new(move |head| Some(hash_key(head.headers.get(&name)?.as_bytes()))));
        Ok(())
    }
}

pub(super) struct Router {
    pub(super) owner: Arc<Owner>,
    pub(super) rules: Rules,
}

impl Router {
    /// `body` is `None` if it is known to be empty.
    pub(super) async fn send(
        router: StripeRef<Self>,
        mut request: Box<ChannelRequest>,
        body: Option<BoxBody>,
        is_grpc: bool,
    ) -> Result<Response<ChannelBody>, Error> {
        let (core, rules, head) = (router.owner.core(), &router.rules, &mut request.head);
        if is_grpc && !rules.carries_grpc {
            let message = "gRPC needs HTTP/2, and this channel speaks HTTP/1.1";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        let declared = rules.methods.of(head.uri.path());
        let mut options: RequestOptions = head.extensions.get().copied().unwrap_or_default();
        options.key = options.key.or_else(|| rules.key_of.as_ref()?(head));
        options.is_long_running |= declared.is_long_running;
        let allowed = router.time_allowed(head, &options, is_grpc)?;

        normalize_head(head)?;
        core.defaults().apply(head)?;
        if request.needs.delegation.is_none() {
            head.version = if is_grpc { Version::HTTP_2 } else { Version::HTTP_11 };
            head.extensions = Default::default();
        }
        let expects_short = declared.is_read && !options.is_long_running;
        let mut waited = Duration::ZERO;
        if let Some(body) = body {
            (request.payload, waited) =
                Payload::gather(head, body, rules.replay_buffer, expects_short).await?;
        }
        if let Payload::Whole(bytes) = &request.payload
            && !is_grpc
        {
            frame_by_length(head, bytes.len())?;
        }
        let classifier = ChannelClassifier {
            by_method: ByMethod::of(&head.method),
            declared,
            is_grpc,
            is_upload: matches!(request.payload, Payload::Streamed(_)),
        };
        request.is_upgrade = head.headers.contains_key(UPGRADE);
        request.needs.version =
            is_grpc.then_some(Version::HTTP_2).or(request.is_upgrade.then_some(Version::HTTP_11));

        options.deadline = Some(allowed.map_or(LONGEST_PERIOD, |it| it.saturating_sub(waited)));
        let mut job = Job::new(request, options, &classifier);
        job.is_streamed = true;
        job.may_stay_quiet = is_grpc && (options.is_long_running || classifier.is_upload);
        let admitted = core.admit(&job).await?;
        let deadline = allowed.map(|_| admitted.deadline);
        job.request.grpc_deadline = deadline.filter(|_| is_grpc);
        let reply = core.run(&job, admitted).await?;
        Ok(match is_grpc {
            true => ChannelBody::grpc_response(reply, deadline),
            false => ChannelBody::response(reply),
        })
    }

    /// The shorter of the caller's `grpc-timeout`, and its own deadline or else the channel's.
    fn time_allowed(
        &self,
        head: &Parts,
        options: &RequestOptions,
        is_grpc: bool,
    ) -> Result<Option<Duration>, Error> {
        let malformed = || {
            let message = "`grpc-timeout` must be up to 8 digits and one of H, M, S, m, u or n";
            Error::new(ErrorKind::InvalidRequest, message)
        };
        let header = is_grpc.then(|| head.headers.get(grpc::timeout::HEADER)).flatten();
        let asked = header.map(|it| grpc::timeout::parse(it).ok_or_else(malformed)).transpose()?;
        let usual = (!options.is_long_running).then(|| self.owner.core().settings().deadline);
        let shorter = options.deadline.or(usual).into_iter().chain(asked).min();
        Ok(shorter.filter(|&time| time < LONGEST_PERIOD))
    }
}
