//! A request's last steps, which the user's requests and our own share: compress, trim, sign,
//! dispatch, and expand the reply.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH};

#[cfg(feature = "sigv4")]
use super::auth::Signing;
use super::encoding::Encoding;
use super::origin::Origin;
use crate::client::{Core, HttpJob, HttpReply};
use crate::error::Error;

pub(super) struct Pipeline {
    pub(super) core: Arc<Core>,
    pub(super) encoding: Arc<Encoding>,
    #[cfg(feature = "sigv4")]
    pub(super) signing: Signing,
}

impl Pipeline {
    pub(super) async fn send(
        &self,
        job: &mut HttpJob<'_>,
        #[cfg_attr(not(feature = "sigv4"), expect(unused))] origin: Origin,
    ) -> Result<Box<HttpReply>, Error> {
        // Admission comes first, so that a request that is refused costs no compressing or signing.
        let admitted = self.core.admit(job).await?;
        let is_signed = job.request.head.headers.contains_key(AUTHORIZATION);
        if !is_signed
            && !job.request.head.headers.contains_key(CONTENT_ENCODING)
            && let Some((encoding, compressed)) = self.encoding.compress(&job.request.body)
        {
            job.request.head.headers.insert(CONTENT_ENCODING, encoding);
            job.request.head.headers.remove(CONTENT_LENGTH);
            job.request.body = compressed;
        }
        #[cfg_attr(not(feature = "compression"), expect(unused))]
        let expands = self.encoding.apply(&mut job.request.head.headers);
        #[cfg(feature = "sigv4")]
        if !is_signed {
            self.signing.sign(job, origin, &self.core, admitted.deadline).await?;
        }

        let reply = self.core.run(job, admitted).await?;
        #[cfg(feature = "sigv4")]
        if !is_signed && reply.head.status.is_client_error() {
            self.signing.note_refusal(&reply.body, origin);
        }
        #[cfg(feature = "compression")]
        if expands {
            return self.expand(reply, job);
        }
        Ok(reply)
    }

    #[cfg(feature = "compression")]
    fn expand(
        &self,
        mut reply: Box<HttpReply>,
        job: &HttpJob<'_>,
    ) -> Result<Box<HttpReply>, Error> {
        let Some(encoding) = reply.head.headers.remove(CONTENT_ENCODING) else {
            return Ok(reply);
        };
        let limit = self.core.settings().max_response_bytes;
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
