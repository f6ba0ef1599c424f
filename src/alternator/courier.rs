//! A request's last steps, which the user's requests and our own share: compress, trim, sign,
//! dispatch, and expand the reply.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH};

#[cfg(feature = "sigv4")]
use super::auth::Signing;
use super::encoding::Encoding;
use crate::client::{Dispatcher, Job, Reply};
use crate::error::Error;

pub(super) struct Courier {
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) encoding: Arc<Encoding>,
    #[cfg(feature = "sigv4")]
    pub(super) signing: Signing,
}

/// Whose request it is. Our own may be signed with a key borrowed from an SDK client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sender {
    User,
    Background,
}

impl Courier {
    pub(super) async fn deliver(
        &self,
        job: &mut Job<'_>,
        #[cfg_attr(not(feature = "sigv4"), expect(unused))] sender: Sender,
    ) -> Result<Box<Reply>, Error> {
        let is_signed = job.head.headers.contains_key(AUTHORIZATION);
        if !is_signed
            && !job.head.headers.contains_key(CONTENT_ENCODING)
            && let Some((encoding, compressed)) = self.encoding.compress(&job.body)
        {
            job.head.headers.insert(CONTENT_ENCODING, encoding);
            job.head.headers.remove(CONTENT_LENGTH);
            job.body = compressed;
        }
        #[cfg_attr(not(feature = "compression"), expect(unused))]
        let expands = self.encoding.apply(&mut job.head.headers);
        #[cfg(feature = "sigv4")]
        if !is_signed {
            self.signing.sign(job, sender, &self.dispatcher).await?;
        }

        let reply = self.dispatcher.run(job).await?;
        #[cfg(feature = "sigv4")]
        if !is_signed && reply.head.status.is_client_error() {
            self.signing.note_refusal(&reply.body, sender);
        }
        #[cfg(feature = "compression")]
        if expands {
            return self.expand(reply, job);
        }
        Ok(reply)
    }

    #[cfg(feature = "compression")]
    fn expand(&self, mut reply: Box<Reply>, job: &Job<'_>) -> Result<Box<Reply>, Error> {
        let Some(encoding) = reply.head.headers.remove(CONTENT_ENCODING) else {
            return Ok(reply);
        };
        let limit = self.dispatcher.settings.max_response_bytes;
        reply.body = super::encoding::expand(&encoding, &reply.body, limit).map_err(|problem| {
            let message =
                format!("cannot read the response of {}: {problem}", reply.delivery.endpoint());
            Error::new(crate::ErrorKind::InvalidResponse, message)
                .after_running()
                .repeatable(job.is_idempotent())
        })?;
        reply.head.headers.insert(CONTENT_LENGTH, reply.body.len().into());
        Ok(reply)
    }
}
