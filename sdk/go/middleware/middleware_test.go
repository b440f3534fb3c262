package middleware_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
	pb "leasehold.invalid/leasehold/leaseholdv1"
	"leasehold.invalid/leasehold/middleware"
)

var server *leaseholdtest.Server

func TestMain(m *testing.M) {
	server = kit.Must(leaseholdtest.NewServer())
	defer server.Close()
	m.Run()
}

// choose takes the key from a request. The keys that start with "lose" are soon lost.
func choose(key string) *middleware.Lock {
	switch {
	case key == "open":
		return nil
	case strings.HasPrefix(key, "lose"):
		return middleware.Key(key, leasehold.MaxHold(3*time.Second))
	case key == "patient":
		return middleware.Key("busy", leasehold.MaxWait(kit.Patience))
	}
	return middleware.Key(key, leasehold.Once("done"))
}

// stage gives a client on which one key is busy and another is disabled.
func stage(t *testing.T) (*leasehold.Client, *leasehold.Lease) {
	t.Parallel()
	client := server.Client(t)
	kit.Must(pb.NewAdminServiceClient(client.Conn()).Disable(t.Context(), &pb.DisableRequest{Key: "disabled"}))
	return client, kit.Must(client.Lock(t.Context(), "busy", leasehold.Owner("private-host")))
}

func serveHTTP(t *testing.T, client *leasehold.Client, handler http.HandlerFunc) string {
	guard := middleware.HTTP(client, func(r *http.Request) *middleware.Lock { return choose(r.URL.Path[1:]) })
	site := httptest.NewServer(guard(handler))
	t.Cleanup(site.Close)
	return site.URL + "/"
}

func get(url string) string {
	response := kit.Must(http.Get(url))
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return "broken"
	}
	return fmt.Sprintf("%d %s%s", response.StatusCode, response.Header.Get("ETag"), strings.TrimSpace(string(body)))
}

func TestHTTPRequestsRunUnderTheirLockOrAreToldWhyNot(t *testing.T) {
	client, busy := stage(t)
	site := serveHTTP(t, client, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Has("fail") {
			w.WriteHeader(http.StatusBadGateway)
		}
		lease := leasehold.FromContext(r.Context())
		fmt.Fprint(w, lease != nil && kit.Must(client.Check(r.Context(), lease.Key(), lease.Token())))
	})
	for _, each := range [][2]string{
		{"open", "200 false"},
		{"k?fail", "502 true"},
		{"k", "200 true"},
		{"k", "409 this is already done"},
		{"busy", "409 this is already in progress"},
		{"disabled", "423 an operator has disabled this"},
	} {
		kit.Equal(t, get(site+each[0]), each[1])
	}
	kit.Equal(t, get(site)[:3], "400")
	kit.Equal(t, get(site + "%ff")[:3], "400")

	waited := make(chan string)
	go func() { waited <- get(site + "patient") }()
	kit.Eventually(t, "the line", func() bool { return kit.Must(client.Get(t.Context(), "busy")).GetWaiterCount() == 1 })
	kit.OK(t, busy.Release(t.Context()))
	kit.Equal(t, kit.Receive(t, waited), "200 true")

	link := kit.NewLink(t, server.Endpoint)
	link.Silence()
	cutOff := kit.Must(leasehold.NewClient(link.Endpoint, leasehold.WithRetryFor(0)))
	defer cutOff.Close()
	kit.Equal(t, get(serveHTTP(t, cutOff, nil)+"k"), "503 the lock service is unavailable")
}

func TestAnHTTPResponseWhoseLeaseIsLostNeverPassesForAWholeOne(t *testing.T) {
	client, _ := stage(t)
	site := serveHTTP(t, client, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", "stale")
		if r.URL.Path == "/lose-midway" {
			fmt.Fprint(w, "half")
			w.(http.Flusher).Flush()
		}
		<-r.Context().Done()
		fmt.Fprint(w, "late")
	})
	kit.Equal(t, get(site+"lose"), "503 stopped: the lock was lost")
	kit.Equal(t, get(site+"lose-midway"), "broken")
}

func TestARequestThatPanicsOrIsHungUpOnFreesItsKeyAndIsNotDone(t *testing.T) {
	client, _ := stage(t)
	calling, hangUp := context.WithCancel(t.Context())
	site := serveHTTP(t, client, func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/panic" {
			panic(http.ErrAbortHandler)
		}
		hangUp()
		<-r.Context().Done()
	})
	for _, key := range []string{"panic", "hang-up"} {
		if _, err := http.DefaultClient.Do(kit.Must(http.NewRequestWithContext(calling, "POST", site+key, nil))); err == nil {
			t.Fatalf("%s was answered", key)
		}
		kit.Must(client.Lock(t.Context(), key, leasehold.Once("done"), leasehold.MaxWait(kit.Patience)))
	}
}

func TestAResponseThatIsHungUpOnMidwayIsNotDone(t *testing.T) {
	client, _ := stage(t)
	site := serveHTTP(t, client, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "start")
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	kit.Must(http.Get(site + "k")).Body.Close()
	kit.Must(client.Lock(t.Context(), "k", leasehold.Once("done"), leasehold.MaxWait(kit.Patience)))
}

func TestAResponseIsDoneIfItIsWholeWhateverItsCallerDoesNext(t *testing.T) {
	client, _ := stage(t)
	site := serveHTTP(t, client, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", r.URL.Query().Get("length"))
		w.Header().Set("Connection", "close")
		fmt.Fprint(w, r.URL.Query().Get("body"))
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	for _, each := range []struct {
		method, key, query string
		want               error
	}{
		{"GET", "whole", "length=2&body=ok", leasehold.ErrAlreadyDone},
		{"GET", "empty", "length=0", leasehold.ErrAlreadyDone},
		{"HEAD", "head", "length=9", leasehold.ErrAlreadyDone},
		{"GET", "short", "length=9&body=ok", nil},
	} {
		request := kit.Must(http.NewRequest(each.method, site+each.key+"?"+each.query, nil))
		kit.Must(http.DefaultClient.Do(request)).Body.Close()
		_, err := client.Lock(t.Context(), each.key, leasehold.Once("done"), leasehold.MaxWait(kit.Patience))
		kit.Is(t, err, each.want)
	}
}

func TestAResponseOfAKnownLengthEndsOnlyAfterTheRelease(t *testing.T) {
	client, _ := stage(t)
	body := strings.Repeat("x", 100_000)
	site := serveHTTP(t, client, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(len(body)))
		fmt.Fprint(w, body)
		// Time for a caller that had it all to come back.
		time.Sleep(200 * time.Millisecond)
	})
	kit.Equal(t, get(site+"k") == "200 "+body, true)
	kit.Equal(t, get(site+"k"), "409 this is already done")
}

// service borrows two of Leasehold's own methods, as an application's service.
type service struct {
	pb.UnimplementedLockServiceServer
}

func (service) Check(ctx context.Context, request *pb.CheckRequest) (*pb.CheckResponse, error) {
	if request.GetToken() < 0 {
		return nil, status.Error(codes.DataLoss, "the handler's own")
	}
	if request.GetKey() == "lose" {
		<-ctx.Done()
	}
	lease := leasehold.FromContext(ctx)
	return &pb.CheckResponse{Valid: lease != nil && lease.Key() == request.GetKey()}, nil
}

func (service) Watch(_ *pb.WatchRequest, stream grpc.ServerStreamingServer[pb.WatchResponse]) error {
	stream.Send(&pb.WatchResponse{Revision: leasehold.FromContext(stream.Context()).Token()})
	<-stream.Context().Done()
	stream.Send(&pb.WatchResponse{})
	return nil
}

func serveGRPC(t *testing.T, client *leasehold.Client) pb.LockServiceClient {
	unary := middleware.Unary(client, func(_ context.Context, _ string, request any) *middleware.Lock {
		return choose(request.(*pb.CheckRequest).GetKey())
	})
	stream := middleware.Stream(client, func(_ context.Context, method string) *middleware.Lock { return choose("lose" + method) })
	caller, stop := serve(grpc.NewServer(grpc.UnaryInterceptor(unary), grpc.StreamInterceptor(stream)))
	t.Cleanup(stop)
	return caller
}

func serve(site *grpc.Server) (_ pb.LockServiceClient, stop func()) {
	listener := kit.Must(net.Listen("tcp", "127.0.0.1:0"))
	pb.RegisterLockServiceServer(site, service{})
	go site.Serve(listener)
	conn := kit.Must(grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials())))
	return pb.NewLockServiceClient(conn), func() {
		conn.Close()
		site.Stop()
	}
}

func TestUnaryCallsRunUnderTheirLockOrAreToldWhyNot(t *testing.T) {
	client, _ := stage(t)
	site := serveGRPC(t, client)
	for _, each := range []struct {
		key     string
		token   int64
		code    codes.Code
		guarded bool
	}{
		{"open", 0, codes.OK, false},
		{"k", -1, codes.DataLoss, false},
		{"k", 0, codes.OK, true},
		{"k", 0, codes.AlreadyExists, false},
		{"busy", 0, codes.Aborted, false},
		{"disabled", 0, codes.FailedPrecondition, false},
		{"", 0, codes.InvalidArgument, false},
		{"lose", 0, codes.Unavailable, false},
	} {
		reply, err := site.Check(t.Context(), &pb.CheckRequest{Key: each.key, Token: each.token})
		if status.Code(err) != each.code || reply.GetValid() != each.guarded || strings.Contains(fmt.Sprint(err), "private-host") {
			t.Errorf("%v gave %v, %v", each, reply, err)
		}
	}
}

func TestAStreamHoldsItsKeyAndIsCutShortWhenItLosesIt(t *testing.T) {
	client, _ := stage(t)
	stream := kit.Must(serveGRPC(t, client).Watch(t.Context(), &pb.WatchRequest{}))
	token := kit.Must(stream.Recv()).GetRevision()
	kit.Equal(t, kit.Must(client.Check(t.Context(), "lose"+pb.LockService_Watch_FullMethodName, token)), true)
	_, err := stream.Recv()
	kit.Equal(t, status.Code(err), codes.Unavailable)
}

func TestAHandlerIsGuardedWithNoService(t *testing.T) {
	locker := leasehold.NewInProcess()
	defer locker.Close()
	guard := middleware.With(locker).HTTP(func(r *http.Request) *middleware.Lock { return middleware.Key(r.URL.Path[1:]) })
	site := httptest.NewServer(guard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		locker.Lose("lose")
		fmt.Fprint(w, "done")
	})))
	defer site.Close()
	kit.Must(locker.Lock(t.Context(), "busy"))
	kit.Equal(t, get(site.URL+"/free"), "200 done")
	kit.Equal(t, get(site.URL+"/busy"), "409 this is already in progress")
	kit.Equal(t, get(site.URL+"/lose"), "503 stopped: the lock was lost")
}
