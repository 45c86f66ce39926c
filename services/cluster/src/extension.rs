//! The service that runs inside the manager and the workers, and shares their connections and keys.

use pagewell_rpc::Call;

use crate::gate::Role;
use crate::protocol::Reply;

pub trait Extension: Send + Sync {
    /// Answers the peer whose key has `role`. It has to refuse those who may not ask.
    fn call(&self, request: &[u8], role: Role, call: &mut Call) -> Reply;
}
