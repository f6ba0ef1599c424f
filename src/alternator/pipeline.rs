//! A request's last steps, which the user's requests and our own share: compress, trim, sign,
//! dispatch, and expand the reply.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH};

#[cfg(feature = "sigv4")]
use super::auth::{Signed, Signing};
use super::encoding::Encoding;
use super::origin::Origin;
use super::refusals::RefusedSignatures;
use crate::client::{Core, HttpJob, HttpReply};
use crate::error::Error;
#[cfg(feature = "sigv4")]
use tokio::time::Instant;

pub(super) struct Pipeline {
    pub(super) core: Arc<Core>,
    pub(super) encoding: Arc<Encoding>,
    pub(super) refusals: Arc<RefusedSignatures>,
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
        let (deadline, signed) = (
            admitted.deadline,
            match is_signed {
                true => None,
                false => self.signing.sign(job, origin, &self.core, admitted.deadline).await?,
            },
        );
        #[cfg_attr(not(feature = "sigv4"), expect(unused_mut))]
        let mut reply = self.core.run(job, admitted).await?;
        if reply.head.status.is_client_error() && self.refusals.note(&reply) {
            #[cfg(feature = "sigv4")]
            if let Some(signed) = signed {
                reply = Box::pin(self.sign_again(job, origin, signed, deadline, reply)).await?;
            }
        }
        #[cfg(feature = "compression")]
        if expands {
            return self.expand(reply, job);
        }
        Ok(reply)
    }

    /// A request whose signature was refused has not run, so it goes once more if the key or the
    /// clock has been corrected.
    #[cfg(feature = "sigv4")]
    async fn sign_again(
        &self,
        job: &mut HttpJob<'_>,
        origin: Origin,
        signed: Signed,
        deadline: Instant,
        refusal: Box<HttpReply>,
    ) -> Result<Box<HttpReply>, Error> {
        let Self { signing, core, .. } = self;
        if !signing.can_do_better(signed, &refusal.head.headers, origin, core, deadline).await {
            return Ok(refusal);
        }
        job.options.deadline = Some(deadline - Instant::now());
        let Ok(admitted) = core.admit(job).await else { return Ok(refusal) };
        job.request.head.headers.remove("x-amz-security-token");
        signing.sign(job, origin, core, deadline).await?;
        // An attempt before the refused one may have run, which the caller must still be told.
        let has_run = refusal.delivery.failures().iter().any(crate::Attempt::may_have_run);
        core.run(job, admitted)
            .await
            .map_err(|error| if has_run { error.after_running() } else { error })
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
